// What mcd.call() in sql/002_link.sql sends as its "query": `<signature> [after ...] <verb> <argument>...`, with keys and values in
// hex. The exception is `texts`, whose one argument is a JSON array of keys.

import { expiryIn, toExpiry } from '../../../src/client/commands/expiry.js';
import { store } from '../../../src/client/commands/operations.js';
import { parseServer } from '../../../src/client/placement/address.js';
import { MAX_UINT64, type StoreMode } from '../../../src/client/protocol/protocol.js';
import { routerOf } from '../../../src/client/router.js';
import { MemcachedError, messageOf } from '../../../src/common/errors.js';
import { reaches } from '../../../src/common/peers.js';
import { deleteValue, flushAll, readValue, type Services } from '../../../src/lookups/reads/services.js';
import { type Answer, printable } from './messages.js';
import { readBytes, readTexts } from './multi-get.js';
import { type OwnWork, splitAfter } from './own-work.js';
import { sameSecret, sha256 } from './scram.js';

const SIGNATURE_LENGTH = 64;
const TEXTS = 'texts ';

const fromHex = (hex = '') => Buffer.from(hex, 'hex');
const bool = (value: boolean): Answer => ({ result: value ? 't' : 'f' });
const warning = (text: string, result?: string): Answer => ({ result, warning: text });

/** Rejects if memcached or a lookup fails. */
export async function answer(
  query: Buffer,
  password: Buffer,
  given: Services,
  ownWork: OwnWork,
): Promise<Answer> {
  const request = query.subarray(SIGNATURE_LENGTH + 1);
  const signature = fromHex(query.toString('latin1', 0, SIGNATURE_LENGTH));
  if (!sameSecret(signature, sha256(Buffer.concat([password, sha256(request)])))) {
    return warning('this link runs no SQL, only the signed requests of the functions in schema mcd');
  }
  const [after, text] = splitAfter(request.toString());
  if (text.startsWith(TEXTS)) {
    const keys = flatten(JSON.parse(text.slice(TEXTS.length)));
    return readTexts(keys, await ownWork.awaitFor(after, () => keys.filter((key) => key !== null), given));
  }
  const [verb = '', ...args] = text.split(' ');
  const key = fromHex(args[0]);
  const keys = () => (verb === 'bytes' ? args.map(fromHex) : [key]);
  const services = ['stats', 'server'].includes(verb) ? given : await ownWork.awaitFor(after, keys, given);
  switch (verb) {
    case 'get':
      return { result: (await readValue(services, key))?.toString('hex') };
    case 'bytes':
      return readBytes(args.map(fromHex), services);
    case 'set':
    case 'add':
    case 'replace':
    case 'append':
    case 'prepend':
      return write(verb, key, fromHex(args[1]), args[2], services).catch((error) => refused(error, 'f'));
    case 'delete':
      return bool(await deleteValue(services, key));
    case 'incr':
    case 'decr':
      return count(key, BigInt(args[1] ?? 1) * (verb === 'incr' ? 1n : -1n), services).catch((error) =>
        refused(error, '-1'),
      );
    case 'flush':
      await flushAll(services);
      return bool(true);
    case 'stats':
      return stats(services);
    case 'server':
      return checkServers(key.toString(), services);
    default:
      return warning('the daemon does not know this request; upgrade it');
  }
}

/** An SQL array has up to six dimensions, but nearly always one, and `flat` is slow. */
function flatten(keys: (string | null)[]): (string | null)[] {
  return Array.isArray(keys[0]) ? keys.flat(5) : keys;
}

/** memcached's own "no" gets pgmemcache's result for it. NULL is kept for no answer at all. */
function refused(error: unknown, result: string): Answer {
  if (error instanceof MemcachedError && ['E2BIG', 'CLIENT_ERROR'].includes(error.codeName))
    return warning(error.message, result);
  throw error;
}

async function write(
  mode: StoreMode,
  key: Buffer,
  value: Buffer,
  seconds: string | undefined,
  { client }: Services,
) {
  const { flags, defaultTtl } = client.config;
  const expiry = seconds ? expiryIn(Number(seconds)) : toExpiry(defaultTtl);
  return bool((await store(routerOf(client).route(key), mode, { value, flags, expiry })) === 'stored');
}

async function count(key: Buffer, delta: bigint, { client, lookups }: Services): Promise<Answer> {
  if (lookups?.match(key)) return warning('a lookup owns this key', '-1');
  const counted = await (delta < 0 ? client.decr(key, -delta) : client.incr(key, delta));
  if (counted === undefined) return warning('the counter does not exist', '-1');
  return { result: String(counted === MAX_UINT64 ? -1 : counted) };
}

async function stats({ client }: Services): Promise<Answer> {
  const blocks = Object.entries(await client.stats()).map(([server, values]) => {
    const { host, port } = parseServer(server);
    return `Server: ${host} (${port})\n${Object.entries(values)
      .map(([name, value]) => `${name}: ${value}\n`)
      .join('')}\n`;
  });
  return { result: printable(blocks.join('')) };
}

function checkServers(list: string, { client }: Services): Answer {
  try {
    // A third field is a weight.
    const asked = list.split(',').map((text) => parseServer(text.replace(/^([^:]+:\d+)[: ]\d+$/, '$1')));
    const stranger = asked.find(
      (server) => !routerOf(client).servers.some(({ address }) => reaches(server, address)),
    );
    return stranger
      ? warning(`${stranger.name} is not in cache.servers; servers are added in the daemon's config`, 'f')
      : bool(true);
  } catch (error) {
    return warning(messageOf(error), 'f');
  }
}
