// What the meta and the classic text protocol share: lines, data blocks, errors, and the commands without a single key.

import type { ByteString } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import type { ReadBuffer } from '../../common/read-buffer.js';
import type { WriteBuffer } from '../../common/write-buffer.js';
import { isMarker } from './markers.js';
import {
  type Command,
  type Decoded,
  type GetManyCommand,
  INCOMPLETE,
  MAX_STATS_BYTES,
  MAX_VALUE_BYTES,
  outOfStep,
  protocolError,
  Refusal,
} from './protocol.js';

const USE_TEXT = 'before memcached 1.6.10, use protocol: text';

const MAX_LINE_BYTES = 8192;
export const SPACE = 0x20;
const ZERO = 0x30;
const VALUE = 'VALUE ';

/** The offset of the line feed that ends the line at `from`, or -1 while it is incomplete. */
export function findLine(input: ReadBuffer, from = input.start): number {
  const end = input.lineEnd(from);
  if ((end < 0 ? input.end : end) - from > MAX_LINE_BYTES) {
    throw protocolError(`a reply line is longer than ${MAX_LINE_BYTES} bytes`);
  }
  return end;
}

export function lineText(input: ReadBuffer, from: number, lineEnd: number): string {
  if (input.bytes[lineEnd - 1] !== 0x0d) throw protocolError('a reply line does not end in CRLF');
  return input.bytes.toString('latin1', from, lineEnd - 1);
}

export function takeLine(input: ReadBuffer, lineEnd: number): string {
  const line = lineText(input, input.start, lineEnd);
  input.start = lineEnd + 1;
  return line;
}

/** Whether a data block of `size` bytes at `from` has arrived, with its line ending. */
export function hasBlock(input: ReadBuffer, from: number, size: number): boolean {
  if (!(size >= 0 && size <= MAX_VALUE_BYTES))
    throw protocolError(`a reply announces a value of ${size} bytes`);
  const end = from + size;
  if (!input.reaches(end + 2)) return false;
  if (input.bytes[end] !== 0x0d || input.bytes[end + 1] !== 0x0a) {
    throw protocolError('a value is longer than announced');
  }
  return true;
}

export function tokenEnd(bytes: Buffer, from: number): number {
  let at = from;
  while ((bytes[at] as number) > SPACE) at++;
  return at;
}

export function decimal(bytes: Buffer, from: number, to: number): number {
  let number = from < to ? 0 : Number.NaN;
  for (let at = from; at < to; at++) {
    const digit = (bytes[at] as number) - ZERO;
    number = digit >= 0 && digit <= 9 ? number * 10 + digit : Number.NaN;
  }
  if (Number.isNaN(number)) throw protocolError('a reply has a malformed number');
  return number;
}

export function parseUint64(digits: string): bigint {
  if (!/^\d{1,20} *$/.test(digits)) throw protocolError(`expected a number, got ${quote(digits)}`);
  return BigInt(digits);
}

/**
 * Handles a line that is not among a command's results. After most CLIENT_ERRORs memcached may read our data as
 * commands, so only errors known to leave the stream in step are refusals.
 */
export function refusalOrThrow(line: string): Refusal {
  if (line.startsWith('SERVER_ERROR')) {
    return new Refusal(line.includes('too large') ? 'E2BIG' : 'SERVER_ERROR', line.slice(13));
  }
  if (line.startsWith('CLIENT_ERROR')) {
    const reason = line.slice(13);
    if (/non-numeric|not allowed/.test(reason)) return new Refusal('CLIENT_ERROR', reason);
    if (/^invalid.* flag/.test(reason)) throw protocolError(`${reason}; ${USE_TEXT}`);
    throw new MemcachedError(reason.includes('authenticat') ? 'AUTH_FAILURE' : 'CLIENT_ERROR', reason);
  }
  if (line === 'ERROR') {
    throw protocolError(`the server does not know this command; ${USE_TEXT}`);
  }
  // What a meta command that worked got as its reply, before that became HD.
  if (line.trim() === 'OK') throw protocolError(`unexpected reply "OK"; ${USE_TEXT}`);
  throw protocolError(`unexpected reply ${quote(line)}`);
}

function quote(text: string): string {
  return JSON.stringify(text.slice(0, 80));
}

type ServerCommand = Exclude<Command, { key: string }>;

export function encodeServerCommand(command: ServerCommand, output: WriteBuffer): void {
  switch (command.verb) {
    case 'getMany':
      // memcached pauses a connection after 20 commands, but answers one `get` in one go.
      output.push(`get ${command.keys.join(' ')}\r\n`);
      return;
    case 'flush':
      output.push(command.expiry ? `flush_all ${command.expiry}\r\n` : 'flush_all\r\n');
      return;
    case 'stats':
      output.push(command.group ? `stats ${command.group}\r\n` : 'stats\r\n');
      return;
    case 'version':
      output.push('version\r\n');
      return;
    case 'auth': {
      // memcached -Y takes the credentials as the value of a first `set`. Without -Y it would store them, so they
      // expire at once.
      const credentials = Buffer.from(`${command.username} ${command.password}`);
      output.push(`set mcdbridge:auth 0 -1 ${credentials.length}\r\n${credentials.toString('latin1')}\r\n`);
    }
  }
}

export function decodeServerReply(command: ServerCommand, input: ReadBuffer, lineEnd: number): Decoded {
  if (command.verb === 'stats') return decodeStats(input);
  if (command.verb === 'getMany') return decodeValues(command, input);
  const line = takeLine(input, lineEnd);
  if (command.verb === 'version' && line.startsWith('VERSION ')) return line.slice(8);
  if (command.verb === 'flush' && line === 'OK') return true;
  if (command.verb === 'auth' && line === 'STORED') return true;
  return refusalOrThrow(line);
}

/**
 * The hits come in the order of the keys. Bytes are cut out of one string once all are here, which is quickest. A text
 * gets a string of its own, since a caller may keep it, and a piece of a string keeps all of it in memory.
 *
 * An error ends the reply of memcached and of twemproxy, but memcached's proxy goes on to the other keys. So only a
 * `fence`, the reply to a command sent behind this one, shows where a reply with an error ends.
 */
export function decodeValues({ keys, texts }: GetManyCommand, input: ReadBuffer, fence?: string): Decoded {
  const { bytes, start: first } = input;
  const hits: { at: number; from: number; to: number }[] = [];
  let start = first;
  let refusal: Refusal | undefined;
  let ended = false;
  for (let at = texts?.length ?? 0; ; ) {
    const end = findLine(input, start);
    if (end < 0) return INCOMPLETE;
    const keyAt = start + VALUE.length;
    if (ended || keyAt > end || !matches(bytes, start, keyAt, VALUE)) {
      const line = lineText(input, start, end);
      start = end + 1;
      if (line === (fence ?? 'END') && (ended || refusal || !fence)) break;
      if (line === 'END' && !ended) {
        ended = true;
        continue;
      }
      refusal = refusalOrThrow(line);
      if (ended || ++at > keys.length) throw outOfStep();
      if (fence) continue;
      if (keys.length > 1) throw new MemcachedError('SERVER_ERROR', refusal.reason);
      break;
    }
    const keyEnd = tokenEnd(bytes, keyAt);
    while (at < keys.length && !matches(bytes, keyAt, keyEnd, keys[at] as ByteString)) at++;
    if (at === keys.length) throw outOfStep();
    const flagsEnd = tokenEnd(bytes, keyEnd + 1);
    const size = decimal(bytes, flagsEnd + 1, Math.min(tokenEnd(bytes, flagsEnd + 1), end));
    const from = end + 1;
    if (!hasBlock(input, from, size)) return INCOMPLETE;
    const isValue = !isMarker(decimal(bytes, keyEnd + 1, flagsEnd));
    start = from + size + 2;
    // After an error, a key without a value need not be a miss, so no more is taken.
    if (texts && !refusal) {
      while (texts.length < at) texts.push(undefined);
      texts.push(isValue ? input.text(from, from + size) : undefined);
      input.start = start;
    } else if (isValue) hits.push({ at, from, to: from + size });
    at++;
  }
  input.start = start;
  if (refusal) return refusal;
  if (texts) {
    while (texts.length < keys.length) texts.push(undefined);
    return texts;
  }
  const all = bytes.toString('latin1', first, start);
  const values = new Array<ByteString | undefined>(keys.length).fill(undefined);
  for (const { at, from, to } of hits) values[at] = all.slice(from - first, to - first);
  return values;
}

function matches(bytes: Buffer, from: number, to: number, text: ByteString): boolean {
  if (to - from !== text.length) return false;
  for (let at = 0; at < text.length; at++) if (bytes[from + at] !== text.charCodeAt(at)) return false;
  return true;
}

function decodeStats(input: ReadBuffer): Decoded {
  const stats: [string, string][] = [];
  for (let from = input.start; from - input.start < MAX_STATS_BYTES; ) {
    const end = findLine(input, from);
    if (end < 0) return INCOMPLETE;
    const line = lineText(input, from, end);
    from = end + 1;
    const [, name, value = ''] = /^STAT (\S+) ?(.*)$/s.exec(line) ?? [];
    if (name !== undefined) {
      stats.push([name, value]);
      continue;
    }
    input.start = from;
    if (line === 'END' || line === 'RESET') return Object.fromEntries(stats);
    if (stats.length > 0) throw protocolError(`the stats break off with ${quote(line)}`);
    return line === 'ERROR' ? new Refusal('NOT_SUPPORTED', 'no such group of stats') : refusalOrThrow(line);
  }
  throw protocolError(`the stats are longer than ${MAX_STATS_BYTES} bytes`);
}
