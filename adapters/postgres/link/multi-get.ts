// The answers to memcache_get_multi: the values in the order of the keys, with NULL for a miss.

import { isUtf8 } from 'node:buffer';
import { getMany } from '../../../src/client/commands/get-many.js';
import type { Connection } from '../../../src/client/connection/connection.js';
import type { Key } from '../../../src/client/placement/keys.js';
import { routerOf } from '../../../src/client/router.js';
import type { ByteString } from '../../../src/common/bytes.js';
import { MemcachedError } from '../../../src/common/errors.js';
import { readValue, type Services } from '../../../src/lookups/reads/services.js';
import type { Answer } from './messages.js';

const KEYS_AT_ONCE = 200;
const MAX_ANSWER_BYTES = 64 * 1024 * 1024;

const isText = (bytes: ByteString) => !bytes.includes('\0') && isUtf8(Buffer.from(bytes, 'latin1'));

const isRefusal = (error: unknown): error is MemcachedError =>
  error instanceof MemcachedError && error.codeName === 'SERVER_ERROR';

const SEPARATOR = '\x01';
const MISS = '\x02';

/** For UTF-8 databases, which can take text as it is. */
export async function readTexts(keys: (string | null)[], services: Services): Promise<Answer> {
  const { values, warning: refused } = await readAll(keys, services);
  // Splitting is much quicker than parsing an array, so a leading separator announces that form where it is safe.
  const joined = ['', ...values.map((value) => value ?? MISS)].join(SEPARATOR);
  if (isText(joined) && !values.some((value) => value === MISS || value?.includes(SEPARATOR)))
    return { result: joined || '{}', warning: refused };

  const element = (value?: ByteString) =>
    value !== undefined && isText(value) ? `"${value.replace(/["\\]/g, '\\$&')}"` : 'NULL';
  const allText = values.every((value) => value === undefined || isText(value));
  const warning = allText
    ? refused
    : "a value is not text in this database's encoding; memcache_get_bytea can read it";
  return { result: `{${values.map(element).join()}}`, warning };
}

/** A bytea[], for the rest. */
export async function readBytes(keys: Buffer[], services: Services): Promise<Answer> {
  const element = (value?: ByteString) =>
    value === undefined ? 'NULL' : `\\\\x${Buffer.from(value, 'latin1').toString('hex')}`;
  const { values, warning } = await readAll(keys, services);
  return { result: `{${values.map(element).join()}}`, warning };
}

/** A key that is refused, as by a proxy whose server for it is down, is a miss with a warning. */
async function readAll(keys: (Key | null)[], services: Services) {
  const refusals: MemcachedError[] = [];
  const values: (ByteString | undefined)[] = [];
  for (let size = 0; values.length < keys.length; ) {
    for (const value of await readSome(
      keys.slice(values.length, values.length + KEYS_AT_ONCE),
      services,
      refusals,
    )) {
      size += value?.length ?? 0;
      values.push(value);
    }
    if (size > MAX_ANSWER_BYTES) throw new Error(`the values come to more than ${MAX_ANSWER_BYTES} bytes`);
  }
  const [first] = refusals;
  return { values, warning: first && `${refusals.length} of the keys could not be read: ${first.message}` };
}

/** In one round trip, or two if a key is refused. */
async function readSome(
  keys: (Key | null)[],
  services: Services,
  refusals: MemcachedError[],
): Promise<(ByteString | undefined)[]> {
  const { client, lookups } = services;
  const inDoubt = lookups?.trust.admitsAll === false;
  const values = new Array<ByteString | undefined>(keys.length).fill(undefined);
  const singly: number[] = [];
  const shares = new Map<Connection, { places: number[]; keys: ByteString[] }>();
  keys.forEach((key, at) => {
    if (!key?.length) return;
    if (lookups?.match(key) || (inDoubt && lookups?.trust.mustAskAbout(key))) {
      singly.push(at);
      return;
    }
    const route = routerOf(client).route(key);
    const share = shares.get(route.connection) ?? { places: [], keys: [] };
    if (share.keys.length === 0) shares.set(route.connection, share);
    share.places.push(at);
    share.keys.push(route.key);
  });
  const readOne = async (at: number) => {
    try {
      values[at] = (await readValue(services, keys[at] as Key))?.toString('latin1');
    } catch (error) {
      if (!isRefusal(error)) throw error;
      refusals.push(error);
    }
  };
  await Promise.all([
    ...[...shares].map(async ([connection, share]) => {
      try {
        const found = await getMany(connection, share.keys);
        share.places.forEach((at, index) => {
          values[at] = found[index];
        });
      } catch (error) {
        if (!isRefusal(error)) throw error;
        await Promise.all(share.places.map(readOne));
      }
    }),
    ...singly.map(readOne),
  ]);
  return values;
}
