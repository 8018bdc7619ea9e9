import type { ByteString } from '../../src/common/bytes.js';

/** The list of all actions comes to about 15 kB. */
export const MAX_MESSAGE_BYTES = 256 * 1024;

/** Headers by their names in lower case. Of two with one name, the first counts, but `Output` has all its lines. */
export type AmiMessage = Map<string, string>;

/** Splits what Asterisk's manager sends into messages. Its greeting has no colon, and so is no header. */
export class AmiParser {
  #unread: ByteString = '';

  /** The messages that this chunk completes. Throws if one is too long. */
  push(chunk: Buffer): AmiMessage[] {
    const blocks = (this.#unread + chunk.toString('latin1')).split('\r\n\r\n');
    this.#unread = blocks.pop() ?? '';
    if (this.#unread.length > MAX_MESSAGE_BYTES)
      throw new Error(`a message is longer than ${MAX_MESSAGE_BYTES} bytes`);
    return blocks.map(parseMessage);
  }
}

function parseMessage(block: ByteString): AmiMessage {
  const message: AmiMessage = new Map();
  for (const line of Buffer.from(block, 'latin1').toString().split('\r\n')) {
    const colon = line.indexOf(':');
    const name = line.slice(0, colon).toLowerCase();
    const value = line.slice(colon + 1).trim();
    if (colon > 0 && !message.has(name)) message.set(name, value);
    else if (colon > 0 && name === 'output') message.set(name, `${message.get(name)}\n${value}`);
  }
  return message;
}
