// The client's `getMany`. To its caller it is a `get` of each key, though most of them share a line on the wire.

import type { ByteString } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import type { Cluster } from '../cluster.js';
import type { Connection } from '../connection/connection.js';
import { isTraced } from '../connection/tracing.js';
import type { Key } from '../placement/keys.js';
import { splitIntoLines } from './get-many.js';
import type { StartAll } from './many.js';

type Resolve = (at: number, text: string | undefined) => void;
type Reject = (at: number, error: MemcachedError) => void;

/** The keys that take one connection, and the index of each among the caller's. */
interface Share {
  keys: ByteString[];
  places: number[];
}

export function getTexts(cluster: Cluster, group: Key | undefined): StartAll<Key, string> {
  return (keys, resolve, reject) => {
    const { protocol, maxPending } = cluster.config;
    // The text protocol is for twemproxy, which fails a whole line if one of its servers is down. Subscribers to the
    // tracing channel are told of each key.
    const inLines = protocol === 'meta' && !isTraced();
    for (const [connection, share] of shareOut(cluster, keys, group, reject)) {
      const { places } = share;
      if (!inLines || connection.pending + places.length > maxPending) {
        for (const [at, key] of share.keys.entries())
          getOne(connection, key, places[at] as number, resolve, reject);
        continue;
      }
      for (const line of splitIntoLines(share.keys))
        getLine(connection, { keys: line, places: places.splice(0, line.length) }, resolve, reject);
    }
  };
}

function shareOut(
  cluster: Cluster,
  keys: Key[],
  group: Key | undefined,
  reject: Reject,
): Map<Connection, Share> {
  const shares = new Map<Connection, Share>();
  for (let at = 0; at < keys.length; at++) {
    try {
      const { key, connection } = cluster.route(keys[at] as Key, group);
      const share = shares.get(connection) ?? { keys: [], places: [] };
      if (share.keys.push(key) === 1) shares.set(connection, share);
      share.places.push(at);
    } catch (error) {
      if (!(error instanceof MemcachedError)) throw error;
      reject(at, error);
    }
  }
  return shares;
}

function getLine(connection: Connection, { keys, places }: Share, resolve: Resolve, reject: Reject): void {
  const texts: (string | undefined)[] = [];
  const settle = (error?: MemcachedError) => {
    for (let at = 0; at < keys.length; at++) {
      const place = places[at] as number;
      // Only `mg` tells an empty value from another client's lease, and which key a server or proxy has refused.
      if (at < texts.length && texts[at] !== '') resolve(place, texts[at]);
      else if (error && !connection.usable) reject(place, error);
      else getOne(connection, keys[at] as ByteString, place, resolve, reject);
    }
  };
  connection.submit({ verb: 'getMany', keys, texts }, () => settle(), settle);
}

function getOne(connection: Connection, key: ByteString, at: number, resolve: Resolve, reject: Reject): void {
  connection.submit(
    { verb: 'get', key },
    (text) => resolve(at, text),
    (error) => reject(at, error),
  );
}
