import type { Route } from '../client/cluster.js';
import { md5 } from '../client/placement/hashes.js';
import { OWN_KEYS } from '../client/placement/keys.js';

/** When a mark expires, its key merely misses once more. */
const MARK_SECONDS = 7 * 24 * 3600;

/**
 * Finishes a sweep for one key that it had to leave: the first reader deletes the key, and leaves a mark that it has.
 * The steps wait for each other, because behind a proxy the key and its mark may be on different servers.
 */
export async function deleteOnce({ key, connection }: Route, sweepId: string): Promise<void> {
  const mark = `${OWN_KEYS}cleared:${md5(sweepId + key).toString('hex')}`;
  if (await connection.send({ verb: 'touch', key: mark, expiry: MARK_SECONDS })) return;
  await connection.send({ verb: 'delete', key });
  await connection.send({ verb: 'store', mode: 'set', key: mark, value: '', flags: 0, expiry: MARK_SECONDS });
}
