import type { ByteString } from '../../../src/common/bytes.js';
import type { Entry } from './outbox.js';

/** An entry with its key as sent. A flush has none. */
export interface Job {
  key: ByteString | undefined;
  entry: Entry;
}

/** What a run of entries does to one key: the entry whose value it ends up with, if the key was absent or present. */
export interface Outcome {
  ifAbsent: Entry | 'nothing';
  ifPresent: Entry | 'nothing' | 'unchanged';
}

export interface NetEffect {
  /** To be done first. */
  flush: boolean;
  deletes: ByteString[];
  stores: [ByteString, Outcome][];
}

const DELETED: Outcome = { ifAbsent: 'nothing', ifPresent: 'nothing' };
const UNTOUCHED: Outcome = { ifAbsent: 'nothing', ifPresent: 'unchanged' };

/** Folds jobs into one step for each key, so that keys can go to memcached in any order, and all at once. */
export function netEffect(jobs: Job[]): NetEffect {
  const lastFlush = jobs.findLastIndex(({ key }) => key === undefined);
  const outcomes = new Map<ByteString, Outcome>();
  for (const { key = '', entry } of jobs.slice(lastFlush + 1)) {
    outcomes.set(key, entry.op === 'delete' ? DELETED : afterStore(outcomes.get(key) ?? UNTOUCHED, entry));
  }
  const effect: NetEffect = { flush: lastFlush >= 0, deletes: [], stores: [] };
  for (const [key, outcome] of outcomes) {
    if (outcome.ifPresent === 'nothing' || !isRepeatable(outcome)) effect.deletes.push(key);
    else effect.stores.push([key, outcome]);
  }
  return effect;
}

function afterStore({ ifAbsent, ifPresent }: Outcome, entry: Entry): Outcome {
  const takes = (state: Outcome['ifPresent']) =>
    entry.op === 'set' || (entry.op === 'add') === (state === 'nothing');
  return { ifAbsent: takes(ifAbsent) ? entry : ifAbsent, ifPresent: takes(ifPresent) ? entry : ifPresent };
}

/** A replace and then an add of another value: a second delivery would find the key present, and store the older. */
function isRepeatable({ ifAbsent, ifPresent }: Outcome): boolean {
  if (typeof ifAbsent === 'string' || typeof ifPresent === 'string') return true;
  return ifAbsent === ifPresent || (ifAbsent.value?.equals(ifPresent.value ?? Buffer.alloc(0)) ?? false);
}
