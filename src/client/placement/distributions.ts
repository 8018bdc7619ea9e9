import type { ByteString } from '../../common/bytes.js';
import { DEFAULT_PORT, type ServerAddress } from './address.js';
import { type Hash, md5 } from './hashes.js';

/** From a key to the index of its server. */
export type Distribution = (key: ByteString) => number;

/** Weights play no part. */
export function modula(servers: ServerAddress[], hash: Hash): Distribution {
  return servers.length === 1 ? () => 0 : (key) => hash(key) % servers.length;
}

export interface RingStyle {
  /** 160 points for an average server, from MD5; otherwise 100 for each, from `pointHash`. */
  weighted: boolean;
  pointHash: Hash;
  /** Name the points as spymemcached does. */
  spy: boolean;
}

/** Consistent hashing: a key belongs to the first point at or after its hash. */
export function ring(
  servers: ServerAddress[],
  hash: Hash,
  { weighted, pointHash, spy }: RingStyle,
): Distribution {
  const totalWeight = servers.reduce((sum, { weight }) => sum + weight, 0);
  const points: { position: number; server: number }[] = [];
  for (const [server, { host, port, weight }] of servers.entries()) {
    const stem = spy ? `/${host}:${port}` : port === DEFAULT_PORT ? host : `${host}:${port}`;
    const names = weighted ? digestCount(weight, totalWeight, servers.length) : 100;
    for (let number = 0; number < names; number++) {
      const name = Buffer.from(`${stem}-${number}`).toString('latin1');
      const digest = weighted ? md5(name) : undefined;
      const positions = digest
        ? [0, 4, 8, 12].map((offset) => digest.readUInt32LE(offset))
        : [pointHash(name)];
      for (const position of positions) points.push({ position, server });
    }
  }
  points.sort((a, b) => a.position - b.position || a.server - b.server);
  const positions = Uint32Array.from(points, ({ position }) => position);
  const owners = Uint16Array.from(points, ({ server }) => server);

  return (key) => {
    const target = hash(key);
    let [low, high] = [0, positions.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((positions[middle] as number) < target) low = middle + 1;
      else high = middle;
    }
    return owners[low % owners.length] as number;
  };
}

/** libmemcached works this out in 32-bit floats, and for some counts of servers the rounding shows. */
function digestCount(weight: number, totalWeight: number, servers: number): number {
  const { fround } = Math;
  const share = fround(fround(weight) / fround(totalWeight));
  return Math.floor(fround((fround(share * 160) / 4) * servers));
}

/** Highest random weight: each server scores the key, and the best wins. A change of servers moves the fewest keys. */
export function rendezvous(servers: ServerAddress[], hash: Hash): Distribution {
  return (key) => {
    let best = 0;
    let bestScore = 0;
    for (const [server, { name, weight }] of servers.entries()) {
      const score = -weight / Math.log((hash(`${name}-${key}`) + 0.5) / 2 ** 32);
      if (score > bestScore) [best, bestScore] = [server, score];
    }
    return best;
  };
}
