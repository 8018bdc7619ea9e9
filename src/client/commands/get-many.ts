import type { ByteString } from '../../common/bytes.js';
import type { Connection } from '../connection/connection.js';
import type { ServerAddress } from '../placement/address.js';

/** ElastiCache Serverless takes a line of 16 kB. */
const MAX_LINE_BYTES = 15_000;
const MAX_KEYS = 400;

/** In the text protocol a refused line of several keys costs the connection, so it is risked once for each server. */
const askedKeyByKey = new WeakSet<ServerAddress>();

/** The values of any number of keys on one connection, in their order, with as few commands as servers allow. */
export function getMany(
  connection: Connection,
  keys: ByteString[],
  uncounted?: true,
): Promise<(ByteString | undefined)[]> {
  const send = (some: ByteString[]) =>
    new Promise<(ByteString | undefined)[]>((resolve, reject) =>
      connection.submit({ verb: 'getMany', keys: some, uncounted }, resolve, (error) => {
        if (error.codeName === 'SERVER_ERROR' && !connection.usable) askedKeyByKey.add(connection.address);
        reject(error);
      }),
    );
  const lines = askedKeyByKey.has(connection.address) ? keys.map((key) => [key]) : splitIntoLines(keys);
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
