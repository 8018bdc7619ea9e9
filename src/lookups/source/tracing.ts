import { tracingChannel } from 'node:diagnostics_channel';

/** What subscribers to the tracing channel `mcdbridge:read` see. The channel adds `result` or `error`. */
export interface ReadContext {
  /** For a lookup: its pattern, and the key. */
  lookup?: string;
  /** The key that was asked for. A read through `bridge.pool` has none. */
  key?: string;
  /** For `bridge.pool`: the query's text. */
  query?: string;
  /** Set by the time that the read ends, unless it fails. */
  outcome?: 'hits' | 'misses' | 'passedOver';
}

const channel = tracingChannel<unknown, ReadContext>('mcdbridge:read');
const { start, asyncEnd, error } = channel;

export const isTraced = () => start.hasSubscribers || asyncEnd.hasSubscribers || error.hasSubscribers;

export const traceRead = <T>(context: ReadContext, read: () => Promise<T>): Promise<T> =>
  channel.tracePromise(read, context);
