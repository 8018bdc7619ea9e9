import { seeded } from '../rig/random.js';

export function sampleKeys(count: number) {
  const random = seeded(5);
  return random.times(
    count,
    (at) => `${random.text(['a', 'did:', '4930', 'é', '日本', '📞', '_'], 12)}${at}${random.pick(['', 'ü'])}`,
  );
}

/** In the order of libmemcached's enum. */
export const HASHES = [
  'default',
  'md5',
  'crc',
  'fnv1_64',
  'fnv1a_64',
  'fnv1_32',
  'fnv1a_32',
  'hsieh',
  'murmur',
  'jenkins',
  'murmur3',
];
const RINGS = ['modula', 'consistent', 'ketama-weighted', 'ketama-spy'];

const PLAIN = [
  'c.example',
  'a.example:11212',
  'a.example:9',
  '192.0.2.7:11211',
  '[2001:db8::1]:11213',
  '/run/memcached.sock',
];
const WEIGHTED = PLAIN.map((server, at) => `${server}/?${[1, 7, 2, 100, 33, 3][at]}`);
const many = (count) => Array.from({ length: count }, (_, at) => `node${at}.example`);

/** Client options by name. Debian builds libhashkit without hsieh. */
export const PLACEMENT_CASES = Object.fromEntries(
  RINGS.flatMap((distribution) => [
    ...HASHES.filter((hash) => hash !== 'hsieh').map((hash) => [
      `${distribution} ${hash}`,
      { servers: PLAIN, distribution, hash },
    ]),
    [`${distribution} with weights`, { servers: WEIGHTED, distribution }],
    [`${distribution} sorted`, { servers: WEIGHTED, distribution, sortHosts: true }],
    [`${distribution} with a namespace`, { servers: PLAIN, distribution, namespace: 'app:' }],
    [
      `${distribution} hashing the namespace`,
      { servers: PLAIN, distribution, namespace: 'app:', hashNamespace: true },
    ],
    // Some of these counts round down in 32-bit floats.
    ...[2, 25, 47, 61].map((count) => [
      `${distribution} over ${count}`,
      { servers: many(count), distribution },
    ]),
  ]),
);

/** The places of keys, as one character each. */
export function abbreviate(places: string[]) {
  const names = [...new Set(places)].sort();
  return places
    .map((place) => '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ'[names.indexOf(place)])
    .join('');
}
