import type { ByteString } from './bytes.js';

/** To bytes, not text: a Latin-1 name arrives as `Jos%E9`. A `%` that starts no escape stands for itself. */
export function percentDecodeBytes(text: ByteString): ByteString {
  if (!text.includes('%')) return text;
  return text.replace(/%([0-9a-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)));
}

export function percentDecode(text: ByteString): Buffer {
  return Buffer.from(percentDecodeBytes(text), 'latin1');
}

export function percentEncode(bytes: Buffer): string {
  const hex = (byte: string) => byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0');
  return bytes.toString('latin1').replace(/[^\w.-]/g, (byte) => `%${hex(byte)}`);
}
