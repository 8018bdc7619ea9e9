import type { ByteString } from '../../common/bytes.js';
import type { Connection } from '../connection/connection.js';

/** ElastiCache Serverless takes a line of 16 kB. */
const MAX_LINE_BYTES = 15_000;
const MAX_KEYS = 400;

/** The values of any number of keys on one connection, in their order, with as few commands as servers allow. */
export function getMany(
  connection: Connection,
  keys: ByteString[],
  uncounted?: true,
): Promise<(ByteString | undefined)[]> {
  const send = (some: ByteString[]) => connection.send({ verb: 'getMany', keys: some, uncounted });
  const lines = splitIntoLines(keys);
  return lines.length === 1 ? send(keys) : Promise.all(lines.map(send)).then((found) => found.flat());
}

export function splitIntoLines(keys: ByteString[]): ByteString[][] {
  const lines: ByteString[][] = [];
  let [from, bytes] = [0, 0];
  for (let at = 0; at < keys.length; at++) {
    const size = (keys[at] as ByteString).length + 1;
    if (bytes + size > MAX_LINE_BYTES || at - from === MAX_KEYS) {
      lines.push(keys.slice(from, at));
      [from, bytes] = [at, 0];
    }
    bytes += size;
  }
  if (keys.length > 0) lines.push(from === 0 ? keys : keys.slice(from));
  return lines;
}
