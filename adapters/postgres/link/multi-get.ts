// The answers to memcache_get_multi: the values in the order of the keys, with NULL for a miss.

import { isUtf8 } from 'node:buffer';
import { getMany } from '../../../src/client/commands/get-many.js';
import type { Connection } from '../../../src/client/connection/connection.js';
import type { Key } from '../../../src/client/placement/keys.js';
import { routerOf } from '../../../src/client/router.js';
import type { ByteString } from '../../../src/common/bytes.js';
import { readValue, type Services } from '../../../src/lookups/services.js';
import type { Answer } from './messages.js';

const KEYS_AT_ONCE = 200;
const MAX_ANSWER_BYTES = 64 * 1024 * 1024;

const isText = (bytes: ByteString) => !bytes.includes('\0') && isUtf8(Buffer.from(bytes, 'latin1'));

const SEPARATOR = '\x01';
const MISS = '\x02';

/** For UTF-8 databases, which can take text as it is. */
export async function readTexts(keys: (string | null)[], services: Services): Promise<Answer> {
  const values = await readAll(keys, services);
  // Splitting is much quicker than parsing an array, so a leading separator announces that form where it is safe.
  const joined = ['', ...values.map((value) => value ?? MISS)].join(SEPARATOR);
  if (isText(joined) && !values.some((value) => value === MISS || value?.includes(SEPARATOR)))
    return { result: joined || '{}' };

  const element = (value?: ByteString) =>
    value !== undefined && isText(value) ? `"${value.replace(/["\\]/g, '\\$&')}"` : 'NULL';
  const allText = values.every((value) => value === undefined || isText(value));
  const warning = allText
    ? undefined
    : "a value is not text in this database's encoding; memcache_get_bytea can read it";
  return { result: `{${values.map(element).join()}}`, warning };
}

/** A bytea[], for the rest. */
export async function readBytes(keys: Buffer[], services: Services): Promise<Answer> {
  const element = (value?: ByteString) =>
    value === undefined ? 'NULL' : `\\\\x${Buffer.from(value, 'latin1').toString('hex')}`;
  return { result: `{${(await readAll(keys, services)).map(element).join()}}` };
}

async function readAll(keys: (Key | null)[], services: Services): Promise<(ByteString | undefined)[]> {
  const values: (ByteString | undefined)[] = [];
  for (let size = 0; values.length < keys.length; ) {
    for (const value of await readSome(keys.slice(values.length, values.length + KEYS_AT_ONCE), services)) {
      size += value?.length ?? 0;
      values.push(value);
    }
    if (size > MAX_ANSWER_BYTES) throw new Error(`the values come to more than ${MAX_ANSWER_BYTES} bytes`);
  }
  return values;
}

/** In one round trip. */
async function readSome(keys: (Key | null)[], services: Services): Promise<(ByteString | undefined)[]> {
  const { client, lookups } = services;
  const inDoubt = lookups?.trust.admitsAll === false;
  const values = new Array<ByteString | undefined>(keys.length).fill(undefined);
  const singly: [at: number, key: Key][] = [];
  const shares = new Map<Connection, { places: number[]; keys: ByteString[] }>();
  keys.forEach((key, at) => {
    if (!key?.length) return;
    if (lookups?.match(key) || (inDoubt && lookups?.trust.mustAskAbout(key))) {
      singly.push([at, key]);
      return;
    }
    const route = routerOf(client).route(key);
    const share = shares.get(route.connection) ?? { places: [], keys: [] };
    if (share.keys.length === 0) shares.set(route.connection, share);
    share.places.push(at);
    share.keys.push(route.key);
  });
  await Promise.all([
    ...[...shares].map(async ([connection, share]) => {
      const found = await getMany(connection, share.keys);
      share.places.forEach((at, index) => {
        values[at] = found[index];
      });
    }),
    ...singly.map(async ([at, key]) => {
      values[at] = (await readValue(services, key))?.toString('latin1');
    }),
  ]);
  return values;
}
