// The answers to memcache_get_multi: array literals in the order of the keys, with NULL for a miss.
import { isUtf8 } from 'node:buffer';
import { gatherInOrder } from '../../../src/client/many.js';
import type { ByteString } from '../../../src/common/write-buffer.js';
import type { Services } from '../../../src/lookups/services.js';
import type { Key } from '../../../src/placement/keys.js';
import type { Answer } from './messages.js';

const MAX_ANSWER_BYTES = 64 * 1024 * 1024;

const isText = (bytes: ByteString) =>
  !/[\0\x80-\xff]/.test(bytes) || (!bytes.includes('\0') && isUtf8(Buffer.from(bytes, 'latin1')));

/** A text[], for UTF-8 databases, which can take it as it is. */
export async function readTexts(keys: (string | null)[], services: Services): Promise<Answer> {
  const values = await readAll(keys, services);
  const literal = (keep: (value: ByteString) => boolean) =>
    `{${values.map((value) => (value !== undefined && keep(value) ? `"${value.replace(/["\\]/g, '\\$&')}"` : 'NULL')).join()}}`;
  const all = literal(() => true);
  if (isText(all)) return { result: all };
  return {
    result: literal(isText),
    warning: "a value is not text in this database's encoding; memcache_get_bytea can read it",
  };
}

/** A bytea[], for the rest. */
export async function readBytes(keys: Buffer[], services: Services): Promise<Answer> {
  const element = (value?: ByteString) =>
    value === undefined ? 'NULL' : `\\\\x${Buffer.from(value, 'latin1').toString('hex')}`;
  return { result: `{${(await readAll(keys, services)).map(element).join()}}` };
}

async function readAll(
  keys: (Key | null)[],
  { client, lookups }: Services,
): Promise<(ByteString | undefined)[]> {
  let size = 0;
  const values = await gatherInOrder<Key | null, ByteString>(keys, (key, resolve, reject) => {
    const found = (value: ByteString | undefined) => {
      size += value?.length ?? 0;
      resolve(size <= MAX_ANSWER_BYTES ? value : undefined);
    };
    if (!key?.length) return found(undefined);
    const match = lookups?.match(key);
    if (lookups && match)
      return void lookups.get(match).then((value) => found(value?.toString('latin1')), reject);
    const route = client.cluster.route(key);
    route.connection.submit({ verb: 'get', key: route.key, raw: true }, found, reject);
  });
  if (size > MAX_ANSWER_BYTES) throw new Error(`the values come to more than ${MAX_ANSWER_BYTES} bytes`);
  return values;
}
