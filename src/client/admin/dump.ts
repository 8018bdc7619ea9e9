import { setTimeout as sleep } from 'node:timers/promises';
import type { ByteString } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import { percentDecodeBytes } from '../../common/percent.js';
import type { CacheConfig } from '../options/cache.js';
import type { ServerAddress } from '../placement/address.js';
import { isSendable } from '../placement/keys.js';
import { HUNG_UP, runTextCommand } from './text-command.js';

const BUSY_PAUSE_MS = 100;
const BUSY_TRIES = 100;
/** The crawler works in the background, and can be slower to start than a command. */
const MIN_TIMEOUT_MS = 5000;
/** Another crawl is running, the hash table is growing, or the server is near its limit of connections. */
const PASSING_REFUSAL = /^BUSY|try again|too many|out of memory/i;
const ITEM = /^key=(\S+) .*?\bcas=(\d+)/;

/**
 * Gives every key on a server to `onKey`, as it is stored, with its CAS token. False if the server never lists its
 * keys; rejects if it is only busy for long. Before 1.6.19 memcached holds a lock while it waits for us to read,
 * so `onKey` has no way to pause.
 */
export async function dumpKeys(
  address: ServerAddress,
  config: CacheConfig,
  onKey: (key: ByteString, cas: string) => void,
  signal?: AbortSignal,
): Promise<boolean> {
  const patient = { ...config, timeoutMs: Math.max(config.timeoutMs, MIN_TIMEOUT_MS) };
  let begun = false;
  const onLine = (line: ByteString) => {
    begun = true;
    const [, encoded = '', cas = ''] = ITEM.exec(line) ?? [];
    const key = percentDecodeBytes(encoded);
    // Other clients can store keys with spaces and line breaks. We cannot, and sent back they would be commands.
    if (isSendable(key)) onKey(key, cas);
  };
  for (let tries = 1; ; tries++) {
    // `hash` walks the table itself. `all` walks the LRU lists, and misses items that move between them meanwhile.
    const last = await runTextCommand(address, patient, 'lru_crawler metadump hash', onLine, signal).catch(
      (error) => {
        // twemproxy, and a server that speaks only the binary protocol, hang up instead of refusing.
        if (!begun && (error.reason === HUNG_UP || error.cause?.code === 'ECONNRESET')) return 'ERROR';
        throw error;
      },
    );
    if (!PASSING_REFUSAL.test(last)) return last === 'END';
    if (tries === BUSY_TRIES)
      throw new MemcachedError('SERVER_ERROR', 'it is too busy to list its keys', { server: address.name });
    await sleep(BUSY_PAUSE_MS, undefined, { signal });
  }
}
