// As much of PostgreSQL's wire protocol as dblink uses.

import { type ByteString, int32 } from '../../../src/common/bytes.js';
import { ReadBuffer } from '../../../src/common/read-buffer.js';

export interface Message {
  /** Empty for the messages before start-up, which have no type byte. */
  type: string;
  body: Buffer;
}

export class MessageReader {
  /** Whether messages have a type byte yet. */
  typed = false;
  /** Small until the peer has logged in. */
  maxBytes = 10_000;
  readonly #input = new ReadBuffer();

  get buffered(): number {
    return this.#input.length;
  }

  push(chunk: Buffer): void {
    this.#input.append(chunk);
  }

  /** Undefined until a whole message is here. Throws for an impossible length. */
  next(): Message | undefined {
    const input = this.#input;
    const lengthAt = input.start + (this.typed ? 1 : 0);
    if (input.end < lengthAt + 4) return undefined;
    const length = input.bytes.readUInt32BE(lengthAt);
    if (length < 4 || length > this.maxBytes)
      throw new Error(`a message of ${length} bytes; the limit is ${this.maxBytes}`);
    if (!input.reaches(lengthAt + length)) return undefined;
    const message = {
      type: input.bytes.toString('latin1', input.start, lengthAt),
      body: input.copy(lengthAt + 4, lengthAt + length),
    };
    input.start = lengthAt + length;
    input.trim();
    return message;
  }
}

const int16 = (number: number) => int32(number).slice(2);
const message = (type: string, body: string) => type + int32(body.length + 4) + body;

// These build byte strings, to be written as Latin-1.

export const authentication = (step: number, data = '') => message('R', int32(step) + data);
export const parameterStatus = (name: string, value: string) => message('S', `${name}\0${value}\0`);
export const fatalError = (sqlState: string, text: string) =>
  message('E', `SFATAL\0VFATAL\0C${sqlState}\0M${text}\0\0`);
export const protocolVersion = (unknownOptions: string[]) =>
  message(
    'v',
    int32(3 << 16) + int32(unknownOptions.length) + unknownOptions.map((name) => `${name}\0`).join(''),
  );
export const READY = message('Z', 'I');

/** The one row that every request gets. Whatever is left out is NULL. */
export interface Answer {
  result?: ByteString;
  warning?: string;
}

const TEXT_OID = 25;
const column = (name: string) =>
  `${name}\0${int32(0)}${int16(0)}${int32(TEXT_OID)}${int16(-1)}${int32(-1)}${int16(0)}`;
const field = (bytes?: ByteString) => (bytes === undefined ? int32(-1) : int32(bytes.length) + bytes);
const COLUMNS = message('T', int16(2) + column('result') + column('warning'));
const ONE_ROW = message('C', 'SELECT 1\0');

/** ASCII is valid in every encoding that a database can have. */
export const printable = (text: string) => text.replace(/[^\n -~]/g, '?');

export function answerRow({ result, warning }: Answer): ByteString {
  return (
    COLUMNS + message('D', int16(2) + field(result) + field(warning && printable(warning))) + ONE_ROW + READY
  );
}
