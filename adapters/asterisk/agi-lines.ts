import type { ByteString } from '../../src/common/bytes.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';

/** A line costs far more than its bytes. There is room for arguments of nothing but line breaks. */
const MAX_SESSION_LINES = 10_000;

/** Splits what Asterisk sends into lines. Only a line feed ends one: a carriage return may be part of a value. */
export class LineSplitter {
  readonly #input = new ReadBuffer();
  #room = MAX_SESSION_LINES;

  /** The lines that this chunk completes. Throws once the session has sent too many. */
  push(chunk: Buffer): ByteString[] {
    const input = this.#input;
    input.append(chunk);
    const last = chunk.lastIndexOf(0x0a);
    if (last < 0) return [];
    const end = input.end - chunk.length + last;
    const lines = input.bytes.toString('latin1', input.start, end).split('\n', this.#room + 1);
    if (lines.length > this.#room) throw new Error(`the peer sent more than ${MAX_SESSION_LINES} lines`);
    this.#room -= lines.length;
    input.start = end + 1;
    return lines;
  }
}

export interface AgiEnvironment {
  /** Without their `agi_` prefix. */
  headers: Map<string, ByteString>;
  /** Undefined if a line break has made them ambiguous. */
  args: ByteString[] | undefined;
}

/**
 * Asterisk does not escape line breaks, so a caller's name can add lines of its own. The headers that we act on
 * come before the caller's, so the first of a name wins. The arguments follow the one `agi_threadid`, in sequence.
 */
export function parseEnvironment(lines: ByteString[]): AgiEnvironment {
  const headers = new Map<string, ByteString>();
  let args: ByteString[] = [];
  let intact = true;
  for (const line of lines) {
    const colon = line.startsWith('agi_') ? line.indexOf(':') : -1;
    const name = colon < 0 ? '' : line.slice(4, colon);
    const value = line.slice(colon + 2);
    if (name === 'threadid') [args, intact] = [[], !headers.has(name)];
    if (name === `arg_${args.length + 1}`) args.push(value);
    else if (args.length > 0) intact = false;
    else if (name && !headers.has(name)) headers.set(name, value);
  }
  return { headers, args: intact ? args : undefined };
}

export function setVariableCommand(name: string, value: Buffer): ByteString {
  return `SET VARIABLE ${name} "${value.toString('latin1').replace(/["\\]/g, '\\$&')}"\n`;
}

/** The first minor version of each release series that reads commands of 8192 bytes instead of 2048. */
const LARGE_BUFFER_SINCE: Record<number, number> = { 20: 16, 21: 11, 22: 6 };

/** The longest command, with its line feed. Asterisk would read the rest of a longer one as a second command. */
export function maxCommandBytes(version = ''): number {
  const [major = 0, minor = 0] = /^(\d+)\.(\d+)/.exec(version)?.slice(1).map(Number) ?? [];
  return major > 22 || minor >= (LARGE_BUFFER_SINCE[major] ?? Number.POSITIVE_INFINITY) ? 8191 : 2047;
}
