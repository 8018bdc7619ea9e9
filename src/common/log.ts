type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** What the parts need of a logger; pino fits. Messages are constants, and users' text goes in the fields. */
export interface Logger {
  /** Detail for finding a fault. */
  debug: LogMethod;
  /** Normal events, such as a server that is back. */
  info: LogMethod;
  /** Faults that mcdbridge works around. */
  warn: LogMethod;
  /** Faults that stop a part from working. */
  error: LogMethod;
}

export const silentLogger: Logger = { debug() {}, info() {}, warn() {}, error() {} };

const emitWarning: LogMethod = (fields, message) =>
  process.emitWarning(`${message} ${JSON.stringify(fields)}`, 'McdbridgeWarning');

/** For what must not go unsaid in a program that has given us no logger. */
export const processWarnings: Logger = { ...silentLogger, warn: emitWarning, error: emitWarning };
