// The server's side of memcached's classic text protocol.
import { EXPIRED, LAST_UNIX_TIME } from '../../src/client/commands/expiry.js';
import { MAX_UINT64, type StoreMode } from '../../src/client/protocol/protocol.js';
import type { ByteString } from '../../src/common/bytes.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';

/** Room for a `get` of ten thousand ordinary keys. */
export const MAX_LINE_BYTES = 256 * 1024;
const MAX_KEY_BYTES = 250;
const BINARY_REQUEST = 0x80;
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

export type Request = { noreply?: boolean } & (
  | GetRequest
  | StoreRequest
  | { type: 'delete'; key: ByteString }
  | { type: 'incr' | 'decr'; key: ByteString; delta: bigint }
  | { type: 'touch'; key: ByteString; expiry: number }
  | { type: 'flush'; expiry: number }
  | { type: 'stats' | 'version' | 'verbosity' | 'quit' }
  /** `fatal` if there is no telling where the next request starts. */
  | { type: 'malformed'; reply: string; fatal?: boolean }
);

class Malformed {
  constructor(readonly reply = 'CLIENT_ERROR bad command line format') {}
}

export class RequestParser {
  readonly #input = new ReadBuffer();
  /** A store whose data block is still to come. */
  #store: (StoreRequest & { size: number }) | undefined;

  constructor(readonly maxValueBytes: number) {}

  /** Whether it has input that it has not yet given out as a request. */
  get hasInput(): boolean {
    return this.#input.length > 0 || this.#store !== undefined;
  }

  push(chunk: Buffer): void {
    this.#input.append(chunk);
  }

  /** Undefined until a whole request has arrived. */
  next(): Request | undefined {
    if (this.#store) return this.#finishStore(this.#store);
    const input = this.#input;
    if (input.length > 0 && input.bytes[input.start] === BINARY_REQUEST) return fatal(TEXT_ONLY);
    const end = input.lineEnd();
    if ((end < 0 ? input.end : end) - input.start > MAX_LINE_BYTES)
      return fatal('CLIENT_ERROR line too long');
    if (end < 0) return undefined;
    const line = input.bytes.toString('latin1', input.start, input.bytes[end - 1] === 0x0d ? end - 1 : end);
    input.start = end + 1;

    const [verb = '', ...words] = line.split(' ').filter(Boolean);
    // Its data would be read as commands.
    if (verb === 'ms') return fatal(TEXT_ONLY);
    const isStore = STORE_VERBS.has(verb);
    try {
      if (!isStore) return parseCommand(verb, words);
      this.#store = parseStore(verb, words);
      return this.#finishStore(this.#store);
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      // After a bad store line its data would be read as commands.
      return { type: 'malformed', reply: error.reply, fatal: isStore };
    }
  }

  #finishStore(store: StoreRequest & { size: number; skipped?: number }): Request | undefined {
    const input = this.#input;
    if (store.size > this.maxValueBytes) {
      const skipping = Math.min(input.length, store.size + 2 - (store.skipped ?? 0));
      input.start += skipping;
      store.skipped = (store.skipped ?? 0) + skipping;
      if (store.skipped < store.size + 2) return undefined;
    } else {
      const end = input.start + store.size;
      // Asking for the room up front would let a peer reserve memory that it never fills.
      if (input.end < end + 2) return undefined;
      if (input.bytes[end] !== 0x0d || input.bytes[end + 1] !== 0x0a)
        return fatal('CLIENT_ERROR bad data chunk');
      store.value = input.copy(input.start, end);
      input.start = end + 2;
    }
    this.#store = undefined;
    return store;
  }
}

const STORE_VERBS = new Set(['set', 'add', 'replace', 'append', 'prepend', 'cas']);

function fatal(reply: string): Request {
  return { type: 'malformed', reply, fatal: true };
}

function parseStore(verb: string, words: string[]): StoreRequest & { size: number; noreply: boolean } {
  const noreply = takeNoreply(words, verb === 'cas' ? 5 : 4);
  const [key, flags, expiry, size, cas] = words;
  return {
    type: 'store',
    mode: verb === 'cas' ? 'set' : (verb as StoreMode),
    key: checkKey(key),
    flags: Number(unsigned(flags, 2n ** 32n - 1n)),
    expiry: parseExpiry(expiry),
    size: Number(unsigned(size, 2n ** 31n - 1n)),
    cas: cas === undefined ? undefined : unsigned(cas, MAX_UINT64),
    value: undefined,
    noreply,
  };
}

function parseCommand(verb: string, words: string[]): Request {
  switch (verb) {
    case 'get':
    case 'gets':
    case 'gat':
    case 'gats': {
      const expiry = verb.startsWith('gat') ? parseExpiry(words.shift()) : undefined;
      if (words.length === 0) throw new Malformed('ERROR');
      return { type: 'get', keys: words.map(checkKey), withCas: verb.endsWith('s'), expiry };
    }
    case 'delete':
      // Old clients send a hold time of 0.
      if (words[1] === '0') words.splice(1, 1);
      return { noreply: takeNoreply(words, 1), type: verb, key: checkKey(words[0]) };
    case 'incr':
    case 'decr': {
      const noreply = takeNoreply(words, 2);
      const delta = unsigned(words[1], MAX_UINT64, 'CLIENT_ERROR invalid numeric delta argument');
      return { type: verb, key: checkKey(words[0]), delta, noreply };
    }
    case 'touch':
      return {
        noreply: takeNoreply(words, 2),
        type: verb,
        key: checkKey(words[0]),
        expiry: parseExpiry(words[1]),
      };
    case 'flush_all':
      if (words.length === 0 || words[0] === 'noreply') words.unshift('0');
      return {
        noreply: takeNoreply(words, 1),
        type: 'flush',
        expiry: /^-\d+$/.test(words[0] ?? '') ? 0 : parseExpiry(words[0]),
      };
    case 'verbosity':
      if (words[0] === 'noreply') words.unshift('0');
      return { noreply: takeNoreply(words, 1), type: verb };
    case 'stats':
    case 'version':
    case 'quit':
      if (words.length === 0) return { type: verb };
  }
  throw new Malformed('ERROR');
}

/** Checks that there are `count` words, besides a last `noreply`, which it removes. */
function takeNoreply(words: string[], count: number): boolean {
  const noreply = words.length === count + 1 && words[count] === 'noreply';
  if (noreply) words.pop();
  if (words.length !== count) throw new Malformed('ERROR');
  return noreply;
}

function checkKey(key = ''): ByteString {
  if (key.length > MAX_KEY_BYTES) throw new Malformed();
  return key;
}

function unsigned(word = '', max: bigint, reply?: string): bigint {
  if (!/^\d{1,20}$/.test(word) || BigInt(word) > max) throw new Malformed(reply);
  return BigInt(word);
}

function parseExpiry(word = ''): number {
  if (/^-\d+$/.test(word)) return EXPIRED;
  const expiry = Number(unsigned(word, MAX_UINT64));
  return expiry > LAST_UNIX_TIME ? 0 : expiry;
}
