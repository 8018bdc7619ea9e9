/** Bytes as a string with one character for each, which V8 joins and writes faster than small Buffers. */
export type ByteString = string;
export type Bytes = ByteString | Buffer;

/** The UTF-8 bytes of a string, in the form that is cheapest to write. */
export function toBytes(value: string | Buffer): Bytes {
  return typeof value === 'string' && Buffer.byteLength(value) !== value.length ? Buffer.from(value) : value;
}

/** Big-endian, as network protocols have it. */
export function int32(number: number): ByteString {
  return String.fromCharCode(number >>> 24, (number >>> 16) & 255, (number >>> 8) & 255, number & 255);
}

/** The bytes from `start` on. For a few dozen, a loop beats the call into Node. */
export function toBuffer(bytes: ByteString, start = 0): Buffer {
  if (bytes.length - start > 64) return Buffer.from(bytes.slice(start), 'latin1');
  const buffer = Buffer.allocUnsafe(bytes.length - start);
  for (let at = start; at < bytes.length; at++) buffer[at - start] = bytes.charCodeAt(at);
  return buffer;
}
