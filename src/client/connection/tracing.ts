import { tracingChannel } from 'node:diagnostics_channel';
import type { Command } from '../protocol/protocol.js';

/** What subscribers to the tracing channel `mcdbridge:command` see. The channel adds `result` or `error`. */
export interface CommandContext {
  /** `host:port`, or a socket's path. */
  server: string;
  /** `get`, `set`, `add`, `delete` and so on. */
  operation: string;
  /** As sent, with the namespace. */
  key: string | undefined;
}

const channel = tracingChannel<unknown, CommandContext>('mcdbridge:command');
const { start, end, asyncStart, asyncEnd, error } = channel;

export function isTraced(): boolean {
  return (
    start.hasSubscribers ||
    asyncEnd.hasSubscribers ||
    error.hasSubscribers ||
    end.hasSubscribers ||
    asyncStart.hasSubscribers
  );
}

export function trace<T>(server: string, command: Command, send: () => Promise<T>): Promise<T> {
  const operation =
    command.verb === 'store'
      ? command.cas
        ? 'cas'
        : command.mode
      : command.verb === 'read'
        ? 'get'
        : command.verb;
  const key = 'key' in command ? Buffer.from(command.key, 'latin1').toString() : undefined;
  return channel.tracePromise(send, { server, operation, key });
}
