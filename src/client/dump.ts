import { setTimeout as sleep } from 'node:timers/promises';
import { percentDecode } from '../common/percent.js';
import type { ByteString } from '../common/write-buffer.js';
import type { CacheConfig } from '../config/cache.js';
import type { ServerAddress } from '../placement/address.js';
import { converse } from './conversation.js';

const BUSY_PAUSE_MS = 50;
const BUSY_TRIES = 200;
/** The crawler works in the background, and can be slower to start than a command. */
const MIN_TIMEOUT_MS = 5000;

/** Gives every key on a server to `onKey`, as it is stored. False if the server will not list its keys. */
export async function dumpKeys(
  address: ServerAddress,
  config: CacheConfig,
  onKey: (key: ByteString) => void | Promise<void>,
): Promise<boolean> {
  const patient = { ...config, timeoutMs: Math.max(config.timeoutMs, MIN_TIMEOUT_MS) };
  const onLine = (line: ByteString) => {
    const encoded = /^key=(\S+)/.exec(line)?.[1];
    return encoded ? onKey(percentDecode(encoded).toString('latin1')) : undefined;
  };
  for (let tries = 0; tries < BUSY_TRIES; tries++) {
    // `hash` walks the table itself. `all` walks the LRU lists, and misses items that move between them meanwhile.
    const last = await converse(address, patient, 'lru_crawler metadump hash', onLine).catch((error) => {
      // twemproxy, and a server that speaks only the binary protocol, hang up instead of refusing.
      if (error.reason === 'the server closed the connection' || error.cause?.code === 'ECONNRESET')
        return 'ERROR';
      throw error;
    });
    if (!last.startsWith('BUSY')) return last === 'END';
    await sleep(BUSY_PAUSE_MS);
  }
  return false;
}
