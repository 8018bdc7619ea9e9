import type { ByteString, Bytes } from '../../common/bytes.js';
import { type CodeName, MemcachedError } from '../../common/errors.js';
import type { ReadBuffer } from '../../common/read-buffer.js';
import type { WriteBuffer } from '../../common/write-buffer.js';

export type StoreMode = 'set' | 'add' | 'replace' | 'append' | 'prepend';
export type StoreResult = 'stored' | 'not-stored' | 'exists' | 'not-found';

/** A value as memcached holds it. */
export interface Item<Value = Buffer> {
  /** The stored bytes. */
  value: Value;
  /** The 32 bits that were stored with them. */
  flags: number;
  /** Changes with every write. Valid until the server restarts. */
  cas: bigint;
}

export interface StoreCommand {
  verb: 'store';
  mode: StoreMode;
  key: ByteString;
  value: Bytes;
  flags: number;
  expiry: number;
  /** With mode `set`: store only over the item that has this token. */
  cas?: bigint;
}

/** The bytes of several values, in the order of the keys. For up to a few hundred keys. */
export interface GetManyCommand {
  verb: 'getMany';
  keys: ByteString[];
  uncounted?: true;
  /**
   * With this it stands for a `get` of each key: the values are text, and each key counts as a command. They are added
   * here as they arrive, so that those before a fault are not lost. Not for the binary protocol.
   */
  texts?: (string | undefined)[];
}

/** The whole item, markers included. */
export interface ReadCommand {
  verb: 'read';
  key: ByteString;
  /** With this, it also touches the item. */
  expiry?: number;
  /** For bookkeeping, which is no hit or miss. */
  uncounted?: true;
  /** The token is not needed, and may come back as 0. */
  withoutCas?: boolean;
  /** Sent for one of many peers. Their requests come in callbacks of their own, and not in answer to a reply. */
  relayed?: true;
}

/** What can be asked of a server. Keys are final, and an `expiry` is in memcached's own terms. */
export type Command =
  /** The value as text; a marker reads as a miss. */
  | { verb: 'get'; key: ByteString }
  | GetManyCommand
  | ReadCommand
  | StoreCommand
  | { verb: 'delete'; key: ByteString }
  | { verb: 'incr' | 'decr'; key: ByteString; delta: bigint }
  | { verb: 'touch'; key: ByteString; expiry: number }
  | { verb: 'flush'; expiry: number }
  | { verb: 'stats'; group?: string }
  | { verb: 'version' }
  | { verb: 'auth'; username: string; password: string };

interface Replies {
  get: string | undefined;
  getMany: (ByteString | undefined)[];
  read: Item | undefined;
  store: StoreResult;
  delete: boolean;
  incr: bigint | undefined;
  decr: bigint | undefined;
  touch: boolean;
  flush: true;
  stats: Record<string, string>;
  version: string;
  auth: true;
}

export type ReplyTo<C extends Command> = Replies[C['verb']];

export const INCOMPLETE = Symbol('incomplete');

/** The server refused this one command, and the replies after it still line up. */
export class Refusal {
  constructor(
    readonly codeName: CodeName,
    readonly reason: string,
  ) {}
}

export type Decoded = ReplyTo<Command> | Refusal | typeof INCOMPLETE;

/** A connection numbers its commands with tags, from 0 to below this and then round again. One character holds it. */
export const TAGS = 64;

/**
 * A wire format. Every command gets exactly one reply, in order. A reply must show that it is the command's own, as far
 * as the format allows: by the tag that the server gives back, or else by its key.
 */
export interface Protocol {
  encode(command: Command, output: WriteBuffer, tag?: number): void;
  /**
   * Consumes the reply to `command`. If it is not all here, consumes only what goes into `texts`. Throws a MemcachedError
   * when later replies can no longer be trusted to line up, which ends the connection.
   */
  decode(command: Command, input: ReadBuffer, tag?: number): Decoded;
}

/** memcached's default item limit is 1 MB; this leaves room for any `-I` in practical use. */
export const MAX_VALUE_BYTES = 128 * 1024 * 1024;
export const MAX_STATS_BYTES = 4 * 1024 * 1024;
export const MAX_UINT64 = 2n ** 64n - 1n;

export const outOfStep = () => protocolError("the reply is another key's");

export function protocolError(reason: string): MemcachedError {
  return new MemcachedError('PROTOCOL_ERROR', reason);
}
