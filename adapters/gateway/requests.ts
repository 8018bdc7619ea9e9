// The server's side of memcached's classic text protocol.
import { EXPIRED, LAST_UNIX_TIME } from '../../src/client/commands/expiry.js';
import { MAX_UINT64, type StoreMode } from '../../src/client/protocol/protocol.js';
import type { ByteString } from '../../src/common/bytes.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';

/** Room for a `get` of ten thousand ordinary keys. */
export const MAX_LINE_BYTES = 256 * 1024;
const MAX_KEY_BYTES = 250;
const GET_OF_ONE_KEY = new RegExp(`^get [^ ]{1,${MAX_KEY_BYTES}}$`);
const BINARY_REQUEST = 0x80;
const MAX_SIZE = 2 ** 31 - 3;
const BAD_FORMAT = 'CLIENT_ERROR bad command line format';
const BAD_EXPIRY = 'CLIENT_ERROR invalid exptime argument';
const TEXT_ONLY = 'CLIENT_ERROR the gateway speaks only the classic text protocol';

export interface StoreRequest {
  type: 'store';
  mode: StoreMode;
  key: ByteString;
  flags: number;
  expiry: number;
  cas: bigint | undefined;
  /** Undefined if it was too large, and has been skipped. */
  value: Buffer | undefined;
}

export interface GetRequest {
  type: 'get';
  keys: ByteString[];
  withCas: boolean;
  expiry: number | undefined;
}

interface MalformedRequest {
  type: 'malformed';
  reply: string;
  /** Set if there is no telling where the next request starts. */
  fatal?: boolean;
}

export type Request = { noreply?: boolean } & (
  | GetRequest
  | StoreRequest
  | { type: 'delete'; key: ByteString }
  | { type: 'incr' | 'decr'; key: ByteString; delta: bigint }
  | { type: 'touch'; key: ByteString; expiry: number }
  | { type: 'flush'; expiry: number }
  | { type: 'stats' }
  | { type: 'version' | 'verbosity' | 'quit' }
  | MalformedRequest
);

class Malformed {
  constructor(readonly reply = BAD_FORMAT) {}
}

interface Block {
  size: number;
  /** False for one that is skipped. */
  keeps: boolean;
  /** Left out if its line was malformed, and has had its answer. */
  request?: StoreRequest & { noreply?: boolean };
}

export class RequestParser {
  readonly #input = new ReadBuffer();
  /** A data block that is still to come. */
  #block: Block | undefined;

  constructor(readonly maxValueBytes: number) {}

  /** Whether it has input that it has not yet given out as a request. */
  get hasInput(): boolean {
    return this.#input.length > 0 || this.#block !== undefined;
  }

  get buffered(): number {
    return this.#input.length;
  }

  push(chunk: Buffer): void {
    this.#input.append(chunk);
  }

  /** Undefined until a whole request has arrived. */
  next(): Request | undefined {
    if (this.#block) return this.#finishBlock(this.#block);
    const input = this.#input;
    if (input.length > 0 && input.bytes[input.start] === BINARY_REQUEST) return fatal(TEXT_ONLY);
    const end = input.lineEnd();
    if ((end < 0 ? input.end : end) - input.start > MAX_LINE_BYTES)
      return fatal('CLIENT_ERROR line too long');
    if (end < 0) return undefined;
    const line = input.bytes.toString('latin1', input.start, input.bytes[end - 1] === 0x0d ? end - 1 : end);
    input.start = end + 1;
    input.trim();

    // Most requests are this one.
    if (GET_OF_ONE_KEY.test(line))
      return { type: 'get', keys: [line.slice(4)], withCas: false, expiry: undefined };
    const [verb = '', ...words] = line.split(' ').filter(Boolean);
    // Its data would be read as commands.
    if (verb === 'ms') return fatal(TEXT_ONLY);
    if (!STORE_VERBS.has(verb)) return orMalformed(verb, words, parseCommand);
    const request = orMalformed(verb, words, parseStore);
    const size = sizeIn(verb, words);
    // With no size to go by, its data would be read as commands.
    if (size === undefined)
      return {
        ...fatal(request.type === 'malformed' ? request.reply : BAD_FORMAT),
        noreply: request.noreply,
      };
    const keeps = request.type === 'store' && size <= this.maxValueBytes;
    if (request.type === 'malformed') {
      // The peer may be waiting for this answer before it sends anything more.
      this.#block = { size, keeps };
      return request;
    }
    this.#block = { size, keeps, request };
    return this.#finishBlock(this.#block);
  }

  #finishBlock(block: Block): Request | undefined {
    const input = this.#input;
    if (!block.keeps) {
      const skipping = Math.min(input.length, block.size);
      input.start += skipping;
      block.size -= skipping;
    }
    const end = input.start + block.size;
    // Asking for the room up front would let a peer reserve memory that it never fills.
    if (input.end < end + 2) return undefined;
    const { request } = block;
    if (input.bytes[end] !== 0x0d || input.bytes[end + 1] !== 0x0a)
      return { ...fatal('CLIENT_ERROR bad data chunk'), noreply: !request || request.noreply };
    if (request && block.keeps) request.value = input.copy(input.start, end);
    input.start = end + 2;
    input.trim();
    this.#block = undefined;
    return request ?? this.next();
  }
}

const STORE_VERBS = new Set(['set', 'add', 'replace', 'append', 'prepend', 'cas']);

/** The fewest and the most words after each verb that takes `noreply`. */
const WORD_COUNTS = new Map<string, [number, number]>([
  ...[...STORE_VERBS].map((verb): [string, [number, number]] => [verb, verb === 'cas' ? [5, 6] : [4, 5]]),
  ['delete', [1, 3]],
  ['incr', [2, 3]],
  ['decr', [2, 3]],
  ['touch', [2, 3]],
  ['flush_all', [0, 2]],
  ['verbosity', [1, 2]],
  // We have neither, but a peer that asks for no reply must get none.
  ['cache_memlimit', [1, 2]],
  ['slabs', [2, 4]],
]);

function fatal(reply: string): MalformedRequest {
  return { type: 'malformed', reply, fatal: true };
}

/** As in memcached, `noreply` silences any error but a wrong number of words. */
function orMalformed<Parsed>(
  verb: string,
  words: string[],
  parse: (verb: string, words: string[]) => Parsed,
): (Parsed | MalformedRequest) & { noreply?: boolean } {
  const counts = WORD_COUNTS.get(verb);
  if (counts && (words.length < counts[0] || words.length > counts[1]))
    return { type: 'malformed', reply: 'ERROR' };
  const noreply = counts && words.at(-1) === 'noreply' && !(verb === 'delete' && words.length === 1);
  try {
    const request = parse(verb, words) as Parsed & { noreply?: boolean };
    if (noreply) request.noreply = true;
    return request;
  } catch (error) {
    if (!(error instanceof Malformed)) throw error;
    return { type: 'malformed', reply: error.reply, noreply };
  }
}

const isNumber = (word = '') => /^\+?\d+$/.test(word);
const isNegative = (word: string) => /^-\d+$/.test(word) && Number(word) < 0;

/** A store's size is counted from the end of its line, so that a key with a space in it does not shift it. */
function sizeIn(verb: string, words: string[]): number | undefined {
  const [fewest = 0] = WORD_COUNTS.get(verb) ?? [];
  const count = words.length > fewest && !isNumber(words.at(-1)) ? words.length - 1 : words.length;
  const size = count < fewest ? undefined : words[count - (verb === 'cas' ? 2 : 1)];
  return isNumber(size) && Number(size) <= MAX_SIZE ? Number(size) : undefined;
}

function parseStore(verb: string, [key, flags, expiry, size, ...rest]: string[]): StoreRequest {
  unsigned(size, BigInt(MAX_SIZE));
  const cas = verb === 'cas' ? unsigned(rest.shift(), MAX_UINT64) : undefined;
  // memcached ignores a last word, but a number there may be the size, after a key with a space.
  if (isNumber(rest[0])) throw new Malformed();
  return {
    type: 'store',
    mode: verb === 'cas' ? 'set' : (verb as StoreMode),
    key: checkKey(key),
    flags: Number(unsigned(flags, 2n ** 32n - 1n)),
    expiry: parseExpiry(expiry, BAD_FORMAT),
    cas,
    value: undefined,
  };
}

function parseCommand(verb: string, words: string[]): Request {
  // As for a store: `incr a 1 5` must not add 1 to `a`.
  if (['incr', 'decr', 'touch'].includes(verb) && isNumber(words[2])) throw new Malformed('ERROR');
  switch (verb) {
    case 'get':
    case 'gets':
    case 'gat':
    case 'gats': {
      if (words.length === 0) break;
      const expiry = verb.startsWith('gat') ? parseExpiry(words.shift()) : undefined;
      return { type: 'get', keys: words.map(checkKey), withCas: verb.endsWith('s'), expiry };
    }
    case 'delete':
      // Old clients send a hold time of 0.
      if (!['', '0', 'noreply', '0 noreply'].includes(words.slice(1).join(' ')))
        throw new Malformed(`${BAD_FORMAT}.  Usage: delete <key> [noreply]`);
      return { type: verb, key: checkKey(words[0]) };
    case 'incr':
    case 'decr':
      return {
        type: verb,
        key: checkKey(words[0]),
        delta: unsigned(words[1], MAX_UINT64, 'CLIENT_ERROR invalid numeric delta argument'),
      };
    case 'touch':
      return { type: verb, key: checkKey(words[0]), expiry: parseExpiry(words[1]) };
    case 'flush_all': {
      const [delay = '0'] = words.join() === 'noreply' ? [] : words;
      return { type: 'flush', expiry: isNegative(delay) ? 0 : parseExpiry(delay) };
    }
    case 'verbosity':
      return { type: verb };
    case 'stats':
    case 'version':
    case 'quit':
      if (words.length === 0) return { type: verb };
  }
  throw new Malformed('ERROR');
}

function checkKey(key = ''): ByteString {
  if (key.length > MAX_KEY_BYTES) throw new Malformed();
  return key;
}

function unsigned(word = '', max: bigint, reply?: string): bigint {
  if (!/^(\+?0{0,99}\d{1,20}|-0{1,99})$/.test(word) || BigInt(word) > max) throw new Malformed(reply);
  return BigInt(word);
}

function parseExpiry(word = '', reply = BAD_EXPIRY): number {
  if (isNegative(word)) return EXPIRED;
  const expiry = Number(unsigned(word, MAX_UINT64, reply));
  return expiry > LAST_UNIX_TIME ? 0 : expiry;
}
