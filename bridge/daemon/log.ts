import { pino } from 'pino';
import { prettyFactory } from 'pino-pretty';
import type { Logger } from '../../src/common/log.js';
import type { Config } from '../../src/config/schema.js';

const BURST = 5;
const WINDOW_MS = 10_000;
/** Lines beyond this are dropped. A reader that has stopped must not stop the calls. */
const MAX_BUFFERED_BYTES = 4 * 1024 * 1024;

/** JSON lines, or readable ones on a terminal. The settings are asked for each time, as a reload may change them. */
export function createLogger(settings: () => Config['log']): Logger {
  const output = pino.destination({ sync: false, maxLength: MAX_BUFFERED_BYTES }).on('error', () => {});
  const prettify = prettyFactory({
    singleLine: true,
    ignore: 'pid,hostname',
    colorize: process.stdout.isTTY === true,
  });
  const write = (line: string) => {
    const { format } = settings();
    output.write(format === 'pretty' || (format === 'auto' && process.stdout.isTTY) ? prettify(line) : line);
  };
  const logger = pino(
    { timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    { write },
  );
  return throttled((level, fields, message) => {
    if (logger.level !== settings().level) logger.level = settings().level;
    logger[level](fields, message);
  });
}

type Level = keyof Logger;

interface Window {
  count: number;
  /** The last of the lines that wait to be told of, with how many there are. */
  held?: { level: Level; fields: object; suppressed: number; lastAt: number };
}

/**
 * Lets a few warnings and errors with the same message through, and then says how many more there were. Recoveries
 * are logged as info, so all that is held back goes out before any info line: it must not follow the good news.
 */
export function throttled(emit: (level: Level, fields: object, message: string) => void): Logger {
  const windows = new Map<string, Window>();
  const release = (window: Window, message: string) => {
    if (!window.held) return;
    const { level, fields, suppressed, lastAt } = window.held;
    window.held = undefined;
    emit(level, { ...fields, suppressed, lastAt: new Date(lastAt).toISOString() }, message);
  };
  const limited = (level: Level) => (fields: object, message: string) => {
    const window = windows.get(message) ?? { count: 0 };
    if (!windows.has(message)) {
      windows.set(message, window);
      setTimeout(() => {
        windows.delete(message);
        release(window, message);
      }, WINDOW_MS).unref();
    }
    if (++window.count <= BURST) emit(level, fields, message);
    else window.held = { level, fields, suppressed: (window.held?.suppressed ?? 0) + 1, lastAt: Date.now() };
  };
  return {
    debug: (fields, message) => emit('debug', fields, message),
    info(fields, message) {
      windows.forEach(release);
      emit('info', fields, message);
    },
    warn: limited('warn'),
    error: limited('error'),
  };
}
