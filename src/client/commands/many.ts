import { MemcachedError } from '../../common/errors.js';
import { checkMany } from './arguments.js';

/** How many keys are in flight at once. It bounds memory, and keeps each key's deadline within reach. */
const WINDOW = 500;
const MAX_STREAM_FAILURES = 1_000_000;

/** Some keys of a many-key call failed, or some servers of a call to all. What the other servers answered is not lost. */
export class PartialFailure<K = string, V = unknown> extends MemcachedError {
  override name = 'PartialFailure';

  constructor(
    /** Why each failed key failed. */
    readonly failures: Map<K, MemcachedError>,
    /** The results of the other keys. Empty for a stream, which has yielded them already. */
    readonly results: Map<K, V>,
  ) {
    const [first] = failures.values();
    const reason = `${failures.size} failed; the first with: ${first?.reason}`;
    super('SOME_ERRORS', reason, { server: first?.server, cause: first });
  }
}

/** Begins one key's command. It may throw, or call one of the callbacks once. */
export type Start<K, V> = (
  key: K,
  resolve: (result: V | undefined) => void,
  reject: (error: MemcachedError) => void,
) => void;

/** Begins the commands of some keys. For each key's index, one of the callbacks is called once. */
export type StartAll<K, V> = (
  keys: K[],
  resolve: (at: number, result: V | undefined) => void,
  reject: (at: number, error: MemcachedError) => void,
) => void;

/** Runs a command for each key and keeps the results that are not undefined, in the order of the keys. */
export function gather<K, V>(keys: Iterable<K>, start: Start<K, V>, maxPending = WINDOW): Promise<Map<K, V>> {
  return gatherTogether(keys, oneByOne(start), maxPending);
}

/** Like `gather`, for commands that take several keys. */
export async function gatherTogether<K, V>(
  keys: Iterable<K>,
  start: StartAll<K, V>,
  maxPending: number,
): Promise<Map<K, V>> {
  const all = Array.isArray(keys) ? (keys as K[]) : [...keys];
  return byKey(all, await runWindows(all, start, maxPending));
}

/** Like `gather`, with a result at each key's index. */
export function gatherInOrder<K, V>(
  keys: K[],
  start: Start<K, V>,
  maxPending = WINDOW,
): Promise<(V | undefined)[]> {
  return runWindows(keys, oneByOne(start), maxPending);
}

async function runWindows<K, V>(
  keys: K[],
  start: StartAll<K, V>,
  maxPending: number,
): Promise<(V | undefined)[]> {
  const window = Math.min(WINDOW, maxPending);
  const replies: (V | undefined)[] = [];
  const failures = new Map<K, MemcachedError>();
  for (let from = 0; from < keys.length; from += window) {
    replies.push(...(await runWindow(keys.slice(from, from + window), start, failures)));
  }
  if (failures.size > 0) throw new PartialFailure(failures, byKey(keys, replies));
  return replies;
}

function byKey<K, V>(keys: K[], replies: (V | undefined)[]): Map<K, V> {
  const results = new Map<K, V>();
  replies.forEach((reply, at) => {
    if (reply !== undefined) results.set(keys[at] as K, reply);
  });
  return results;
}

/** Streams the results of `run`, which is given a window of keys at a time. Failures are thrown at the end. */
export async function* inWindows<K, V>(
  keys: Iterable<K> | AsyncIterable<K>,
  run: (window: K[]) => Promise<Map<K, V>>,
): AsyncGenerator<[K, V]> {
  const failures = new Map<K, MemcachedError>();
  const window: K[] = [];
  const flush = () =>
    run(window.splice(0)).catch((error): Map<K, V> => {
      if (!(error instanceof PartialFailure)) throw error;
      for (const [key, failure] of error.failures) failures.set(key, failure);
      return error.results;
    });
  for await (const key of checkMany(keys)) {
    if (window.push(key) === WINDOW) yield* await flush();
    // Remembering the failures of an endless stream would take endless memory.
    if (failures.size > MAX_STREAM_FAILURES) break;
  }
  yield* await flush();
  if (failures.size > 0) throw new PartialFailure(failures, new Map());
}

function runWindow<K, V>(
  keys: K[],
  start: StartAll<K, V>,
  failures: Map<K, MemcachedError>,
): Promise<(V | undefined)[]> {
  return new Promise((finish) => {
    const replies = new Array<V | undefined>(keys.length);
    let left = keys.length;
    const resolve = (at: number, reply: V | undefined) => {
      replies[at] = reply;
      if (--left === 0) finish(replies);
    };
    start(keys, resolve, (at, error) => {
      failures.set(keys[at] as K, error);
      resolve(at, undefined);
    });
  });
}

function oneByOne<K, V>(start: Start<K, V>): StartAll<K, V> {
  return (keys, resolve, reject) => {
    for (let at = 0; at < keys.length; at++) {
      try {
        start(
          keys[at] as K,
          (result) => resolve(at, result),
          (error) => reject(at, error),
        );
      } catch (error) {
        if (!(error instanceof MemcachedError)) throw error;
        reject(at, error);
      }
    }
  };
}
