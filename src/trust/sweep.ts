// The only place that deletes keys which nobody has named. It never flushes, and deletes only what is ours:
// every key in our namespace or on an exclusive server, and otherwise the keys that our patterns recognize.
import { deleteKeys } from '../client/admin/clearing.js';
import { dumpKeys } from '../client/admin/dump.js';
import { Cluster } from '../client/cluster.js';
import { add, read } from '../client/commands/operations.js';
import type { Server } from '../client/connection/server.js';
import type { CacheConfig } from '../client/options/cache.js';
import { OWN_KEYS } from '../client/placement/keys.js';
import { type PlacementRules, withRules } from '../client/placement/placement.js';
import type { ByteString } from '../common/bytes.js';
import { ignore } from '../common/errors.js';
import { KeyPatterns } from './key-patterns.js';

const KEYS_AT_ONCE = 200;
/** Deletes must wait until the listing ends. Keys beyond this are left for another listing. */
const MAX_LISTED_BYTES = 32 * 1024 * 1024;
const START_MARK_SECONDS = 3600;

export interface SweepOrder {
  /** The same for each attempt. */
  id: string;
  /** The patterns of all watches and lookups. */
  ours: readonly string[];
  /** Keys that fit these may be stale. */
  stale: readonly string[];
  /** If given, so may any other key, unless one of these placements has kept it true on this server. */
  keptBy?: readonly PlacementRules[];
}

/** Which stale keys a sweep had to leave: all, or those whose names do not show that they are ours. */
export type Leftovers = 'all' | 'unrecognized';

export interface SweepResult {
  deleted: number;
  leftovers?: Leftovers;
}

export function ownsWholeNamespace({ namespace, exclusive }: CacheConfig): boolean {
  return namespace !== '' || exclusive;
}

/** Deletes the stale keys that `cache` places on one server. Rejects if the server fails; it can then be repeated. */
export async function sweep(
  cache: CacheConfig,
  serverName: string,
  order: SweepOrder,
  signal?: AbortSignal,
  maxListedBytes = MAX_LISTED_BYTES,
): Promise<SweepResult> {
  if (!ownsWholeNamespace(cache) && order.ours.length === 0) return { deleted: 0 };
  // With connections of its own, so that nothing else queues behind it.
  const cluster = new Cluster(cache);
  const server = cluster.servers.find(({ name }) => name === serverName) as Server;
  const result: SweepResult = { deleted: 0 };
  try {
    const judge = judgeFor(cluster, server, order, await startMark(cluster, server, order.id));
    for (let complete = false; !complete; ) {
      const doomed = new KeyBatches(maxListedBytes);
      const onKey = (key: ByteString, cas: string) => {
        const verdict = judge(key, cas);
        if (verdict === 'delete') doomed.add(key);
        else if (verdict === 'unrecognized') result.leftovers = verdict;
      };
      if (!(await dumpKeys(server.address, cache, onKey, signal))) return { ...result, leftovers: 'all' };
      for (const keys of doomed) {
        signal?.throwIfAborted();
        await deleteKeys(cluster, server, keys);
        result.deleted += keys.length;
      }
      complete = !doomed.overflowed;
    }
    return result;
  } finally {
    void cluster.close();
  }
}

/** CAS tokens rise with every write, so an item's token tells whether it was written since the first attempt. */
async function startMark(cluster: Cluster, server: Server, id: string): Promise<bigint | undefined> {
  const route = cluster.routeTo(server, `${OWN_KEYS}sweep:${id}`);
  // A server that is full may refuse it, and needs the sweep all the more.
  await add(route, { value: '', flags: 0, expiry: START_MARK_SECONDS }).catch(ignore);
  return (await read(route))?.cas;
}

function judgeFor(cluster: Cluster, server: Server, order: SweepOrder, startedAt: bigint | undefined) {
  const { namespace, config } = cluster;
  const [ours, stale] = [new KeyPatterns(order.ours), new KeyPatterns(order.stale)];
  const keepers = order.keptBy
    ?.filter((rules) => rules.namespace === config.namespace)
    .map((rules) => new Cluster(withRules(config, rules)));

  return (stored: ByteString, cas: string): 'keep' | 'delete' | 'unrecognized' => {
    const key = stored.slice(namespace.length);
    if (cluster.ownerOf(stored) !== server.name || key.startsWith(OWN_KEYS)) return 'keep';
    const moved = keepers?.every((keeper) => keeper.ownerOf(stored) !== server.name);
    if (stale.mayFit(key) || (moved && ours.mayFit(key)))
      return ownsWholeNamespace(config) || ours.recognize(key) ? 'delete' : 'unrecognized';
    // A counter or a call slot that was made since the sweep began is no old copy.
    return moved && ownsWholeNamespace(config) && !(startedAt && BigInt(cas) > startedAt) ? 'delete' : 'keep';
  };
}

/** Keys in batches, each joined into one string. A key by itself would keep alive all the text that it was cut from. */
class KeyBatches {
  overflowed = false;
  readonly #joined: ByteString[] = [];
  readonly #open: ByteString[] = [];
  #roomBytes: number;

  constructor(maxBytes: number) {
    this.#roomBytes = maxBytes;
  }

  add(key: ByteString): void {
    this.#roomBytes -= key.length + 1;
    if (this.#roomBytes < 0) this.overflowed = true;
    else if (this.#open.push(key) === KEYS_AT_ONCE) this.#joined.push(this.#open.splice(0).join(' '));
  }

  *[Symbol.iterator](): Iterator<ByteString[]> {
    for (const keys of this.#joined) yield keys.split(' ');
    yield this.#open;
  }
}
