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

/** Lets a few warnings and errors with the same message through, and then says how many more there were. */
export function throttled(emit: (level: keyof Logger, fields: object, message: string) => void): Logger {
  const windows = new Map<string, { count: number; last: object }>();
  const limited = (level: keyof Logger) => (fields: object, message: string) => {
    const window = windows.get(message) ?? { count: 0, last: fields };
    if (!windows.has(message)) {
      windows.set(message, window);
      setTimeout(() => {
        windows.delete(message);
        if (window.count > BURST) emit(level, { ...window.last, suppressed: window.count - BURST }, message);
      }, WINDOW_MS).unref();
    }
    window.last = fields;
    if (++window.count <= BURST) emit(level, fields, message);
  };
  return {
    debug: (fields, message) => emit('debug', fields, message),
    info: (fields, message) => emit('info', fields, message),
    warn: limited('warn'),
    error: limited('error'),
  };
}
