type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** What the parts need of a logger; pino fits. Messages are constants, and users' text goes in the fields. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}

export const silentLogger: Logger = { debug() {}, info() {}, warn() {}, error() {} };
