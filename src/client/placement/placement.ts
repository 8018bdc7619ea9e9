import type { ByteString } from '../../common/bytes.js';
import { parseServer, type ServerAddress } from './address.js';
import { type Distribution, modula, rendezvous, ring } from './distributions.js';
import { type Hash, type HashName, hashes, murmur3 } from './hashes.js';
import { keyBytes } from './keys.js';

export const DISTRIBUTIONS = ['modula', 'consistent', 'ketama-weighted', 'ketama-spy', 'rendezvous'] as const;

/** Everything that decides which server holds a key. */
export interface PlacementRules {
  servers: readonly string[];
  namespace: string;
  hash: HashName | ((key: Buffer) => number);
  distribution: (typeof DISTRIBUTIONS)[number];
  weightedRing?: boolean;
  ringHash?: HashName;
  sortHosts: boolean;
  hashNamespace: boolean;
}

/** Only the rules, out of a whole config. Two that give equal rules place every key alike. */
export function rulesOf(config: PlacementRules): PlacementRules {
  const { servers, namespace, hash, ringHash, distribution, weightedRing, sortHosts, hashNamespace } = config;
  return { servers, namespace, hash, ringHash, distribution, weightedRing, sortHosts, hashNamespace };
}

/** A config that places keys by other rules. Stored rules leave out what is undefined. */
export function withRules<Config extends PlacementRules>(config: Config, rules: PlacementRules): Config {
  return { ...config, ...rulesOf(rules) };
}

/** The same for rules that differ only in leaving out a default port or weight, or in an order that does not count. */
export function placementId(rules: PlacementRules): string {
  const servers = rules.servers.map((server) => JSON.stringify(parseServer(server)));
  const orderCounts = rules.distribution === 'modula' && !rules.sortHosts;
  return JSON.stringify({ ...rulesOf(rules), servers: orderCounts ? servers : servers.sort() });
}

export function placeAlike(a: PlacementRules, b: PlacementRules): boolean {
  return placementId(a) === placementId(b);
}

export function serverNames({ servers }: PlacementRules): string[] {
  return [...new Set(servers.map((server) => parseServer(server).name))];
}

export class Placement {
  /** In the order that `indexOf` counts. */
  readonly servers: ServerAddress[];
  readonly #prefix: ByteString;
  readonly #distribution: Distribution;

  constructor(rules: PlacementRules) {
    this.servers = rules.servers.map(parseServer);
    if (rules.sortHosts)
      this.servers.sort((a, b) => Buffer.from(a.host).compare(Buffer.from(b.host)) || a.port - b.port);
    this.#prefix = rules.hashNamespace ? keyBytes(rules.namespace) : '';
    this.#distribution = this.servers.length > 1 ? distribute(this.servers, rules) : () => 0;
  }

  /** Takes the key as it is sent, less the namespace. */
  indexOf(key: ByteString): number {
    return this.#distribution(this.#prefix + key);
  }
}

function distribute(
  servers: ServerAddress[],
  { hash: chosen, distribution, weightedRing, ringHash }: PlacementRules,
): Distribution {
  const hash: Hash =
    typeof chosen === 'string' ? hashes[chosen] : (key) => chosen(Buffer.from(key, 'latin1')) >>> 0;
  if (distribution === 'modula') return modula(servers, hash);
  // Its default is pymemcache's, the one widespread client that places keys this way.
  if (distribution === 'rendezvous')
    return rendezvous(servers, chosen === 'default' ? (key) => murmur3(key, 0) : hash);
  // libmemcached turns to the weighted ring as soon as it is given a weight.
  const weighted =
    weightedRing ?? (distribution !== 'consistent' || servers.some(({ weight }) => weight > 1));
  return ring(servers, hash, {
    weighted,
    pointHash: ringHash ? hashes[ringHash] : hash,
    spy: distribution === 'ketama-spy',
  });
}
