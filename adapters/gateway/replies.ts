// What the gateway does with each request.

import { count, hideMarker, read, store, swap } from '../../src/client/commands/operations.js';
import type { Key } from '../../src/client/placement/keys.js';
import type { Item, StoreResult } from '../../src/client/protocol/protocol.js';
import { routerOf } from '../../src/client/router.js';
import type { ByteString, Bytes } from '../../src/common/bytes.js';
import { MemcachedError, messageOf } from '../../src/common/errors.js';
import type { ListenOptions } from '../../src/common/listener.js';
import { VERSION } from '../../src/common/version.js';
import { deleteValue, flushAll, type Services, unlessInDoubt } from '../../src/lookups/reads/services.js';
import type { GetRequest, Request, StoreRequest } from './requests.js';
import { type GatewayStats, PROTOCOL_VERSION } from './stats.js';

/** Where the gateway listens, and what it serves. */
export interface GatewayOptions extends ListenOptions {
  /** The client and the lookups that requests use. */
  services: Services;
  /** Whether `flush_all` is obeyed. */
  flushAll?: boolean;
  /** The largest value that may be stored. Defaults to 8 MB. */
  maxValueBytes?: number;
  /** Told of every request, for metrics. */
  onRequest?(type: Request['type'], failed: boolean): void;
}

/** With flags 0 Kamailio reads digits as an integer, which drops a phone number's leading zero. */
const KAMAILIO_STRING = 1;
const MAX_REPLY_BYTES = 64 * 1024 * 1024;
const OWNED = 'CLIENT_ERROR a lookup owns this key\r\n';
const TOO_LARGE = 'SERVER_ERROR object too large for cache\r\n';

const STORE_REPLIES: Record<StoreResult, string> = {
  stored: 'STORED\r\n',
  'not-stored': 'NOT_STORED\r\n',
  exists: 'EXISTS\r\n',
  'not-found': 'NOT_FOUND\r\n',
};

/** ASCII is the same as bytes and as text, and takes the fast path through the client. */
const toKey = (key: ByteString): Key => (/[\x80-\xff]/.test(key) ? Buffer.from(key, 'latin1') : key);

/** How many keys of a `get` are read at once. */
export interface Batches {
  first: number;
  /** Told the size of the reply so far. It throws if the reply is no longer wanted. */
  next(keysLeft: number, bytes: number): number;
}

/** The reply, in pieces. */
export async function answer(
  request: Request,
  options: GatewayOptions,
  stats: GatewayStats,
  batches: Batches,
): Promise<Bytes[]> {
  if (request.type === 'get') return get(request, options.services, stats, batches);
  if (request.type === 'stats') return [await stats.reply(options.services)];
  const line = await answerInOneLine(request, options);
  stats.countOther(request, line);
  return [line];
}

/**
 * Answers the commonest request, a `get` of one key that no lookup or watch has a say in, without a promise.
 * False for any other, which is left to `answer`.
 */
export function answerPlainGet(
  request: Request,
  { client, lookups }: Services,
  stats: GatewayStats,
  resolve: (reply: Bytes[]) => void,
  reject: (error: unknown) => void,
): boolean {
  if (request.type !== 'get' || request.keys.length !== 1 || request.expiry !== undefined) return false;
  const asked = request.keys[0] as ByteString;
  const key = toKey(asked);
  if (lookups?.match(key) || lookups?.trust.mustAskAbout(key)) return false;
  const found = (stored: Item | undefined) => {
    const item = hideMarker(stored);
    if (item && item.value.length > MAX_REPLY_BYTES) return reject(replyTooLarge());
    stats.countGet(request, item ? 1 : 0);
    resolve(item ? [valueLine(asked, item, request), item.value, '\r\nEND\r\n'] : ['END\r\n']);
  };
  try {
    const route = routerOf(client).route(key);
    const withoutCas = !request.withCas;
    route.connection.submit({ verb: 'read', key: route.key, withoutCas, relayed: true }, found, reject);
  } catch (error) {
    reject(error);
  }
  return true;
}

/** Whether it may send a second command after the answer to its first, which later requests must not overtake. */
export function takesSteps(request: Request, { lookups }: Services): boolean {
  const waitsForTrust = (key: ByteString) =>
    lookups?.trust.mustAskAbout(toKey(key)) && !lookups.match(toKey(key));
  if (request.type === 'get') return request.keys.some(waitsForTrust);
  return request.type === 'store'
    ? request.mode === 'add'
    : ['incr', 'decr', 'flush', 'stats'].includes(request.type);
}

/** A failure is never a miss. */
export function errorReply(error: unknown): Bytes {
  const known = error instanceof MemcachedError ? error : undefined;
  if (known?.codeName === 'E2BIG') return TOO_LARGE;
  const blameless = known && ['CLIENT_ERROR', 'BAD_KEY_PROVIDED', 'KEY_TOO_BIG'].includes(known.codeName);
  const line = blameless ? `CLIENT_ERROR ${known.reason}` : `SERVER_ERROR ${messageOf(error)}`;
  return `${line.slice(0, 200).replace(/[^ -~]/g, '?')}\r\n`;
}

async function get(
  request: GetRequest,
  services: Services,
  stats: GatewayStats,
  batches: Batches,
): Promise<Bytes[]> {
  const { keys, expiry } = request;
  const reply: Bytes[] = [];
  let [size, hits] = [0, 0];
  for (let from = 0; from < keys.length; ) {
    const some = keys.slice(
      from,
      from + (from === 0 ? batches.first : batches.next(keys.length - from, size)),
    );
    from += some.length;
    const items = await Promise.all(some.map((key) => readItem(toKey(key), expiry, services)));
    for (const [at, item] of items.entries()) {
      if (!item) continue;
      reply.push(valueLine(some[at] as ByteString, item, request), item.value, '\r\n');
      size += item.value.length;
      hits++;
    }
    if (size > MAX_REPLY_BYTES) throw replyTooLarge();
  }
  stats.countGet(request, hits);
  reply.push('END\r\n');
  return reply;
}

function valueLine(key: ByteString, { value, flags, cas }: Item, { withCas }: GetRequest): ByteString {
  return `VALUE ${key} ${flags} ${value.length}${withCas ? ` ${cas}` : ''}\r\n`;
}

const replyTooLarge = () => new Error(`the reply would be over ${MAX_REPLY_BYTES} bytes`);

async function readItem(key: Key, expiry: number | undefined, services: Services): Promise<Item | undefined> {
  const { client, lookups } = services;
  const match = lookups?.match(key);
  if (!lookups || !match)
    return unlessInDoubt(services, key, () => read(routerOf(client).route(key), expiry));
  const value = await lookups.get(match);
  return value && { value, flags: KAMAILIO_STRING, cas: 0n };
}

async function answerInOneLine(
  request: Exclude<Request, GetRequest | { type: 'stats' }>,
  options: GatewayOptions,
): Promise<string> {
  const { client, lookups } = options.services;
  const router = routerOf(client);
  switch (request.type) {
    case 'store':
      // `$mctex` is a get and then a set, which could bring back a value that has just been invalidated.
      if (lookups?.match(toKey(request.key))) return STORE_REPLIES['not-stored'];
      return write(request, options.services);
    case 'delete':
      return (await deleteValue(options.services, toKey(request.key))) ? 'DELETED\r\n' : 'NOT_FOUND\r\n';
    case 'incr':
    case 'decr':
      if (lookups?.match(toKey(request.key))) return OWNED;
      return `${(await count(router.route(toKey(request.key)), request.type, request.delta)) ?? 'NOT_FOUND'}\r\n`;
    case 'touch': {
      if (lookups?.match(toKey(request.key))) return OWNED;
      const { key, connection } = router.route(toKey(request.key));
      return (await connection.send({ verb: 'touch', key, expiry: request.expiry }))
        ? 'TOUCHED\r\n'
        : 'NOT_FOUND\r\n';
    }
    case 'flush':
      if (!options.flushAll) return 'CLIENT_ERROR flush_all not allowed\r\n';
      await flushAll(options.services, request.expiry);
      return 'OK\r\n';
    case 'version':
      return `VERSION ${PROTOCOL_VERSION} mcdbridge-${VERSION}\r\n`;
    case 'verbosity':
      return 'OK\r\n';
    case 'malformed':
      return `${request.reply}\r\n`;
    case 'quit':
      return '';
  }
}

async function write(
  { mode, key, value, flags, expiry, cas }: StoreRequest,
  { client }: Services,
): Promise<string> {
  if (!value) {
    // As memcached does, so that a failed update leaves no old value behind.
    if (mode === 'set' && cas === undefined) await client.delete(toKey(key));
    return TOO_LARGE;
  }
  const route = routerOf(client).route(toKey(key));
  const payload = { value, flags, expiry };
  if (cas === 0n) return (await read(route)) ? STORE_REPLIES.exists : STORE_REPLIES['not-found'];
  if (cas !== undefined) return STORE_REPLIES[await swap(route, cas, payload)];
  return STORE_REPLIES[await store(route, mode, payload)];
}
