// Whose value an item in memcached is.
import { isUtf8 } from 'node:buffer';
import { OWN_KEYS } from '../../src/client/placement/keys.js';
import { routerOf } from '../../src/client/router.js';
import { matchKey, parseKeyTemplate } from '../../src/common/key-template.js';
import type { Lookup } from '../../src/config/schema.js';
import { parseValueName } from '../../src/formats/stored-names.js';
import type { LookupMatch, Lookups } from '../../src/lookups/reads/lookups.js';

export interface Item extends LookupMatch {
  /** What it is stored under, which with `watch: auto` is not its key. */
  name: string;
}

/** Makes a function that gives undefined for an item that holds no lookup's value. */
export function itemMatcher(
  lookups: Lookups,
  written: Lookup[],
): (given: string | Buffer) => Item | undefined {
  const automatic = written
    .filter(({ watch }) => watch === 'auto')
    .map((lookup) => ({ lookup, pattern: parseKeyTemplate(lookup.key) }));
  return (given) => {
    const name = given.toString();
    if (!name.startsWith(OWN_KEYS)) {
      const match = lookups.match(given);
      return match && !match.lookup.watch ? { ...match, name } : undefined;
    }
    const { id, key } = parseValueName(name) ?? {};
    if (key === undefined || !isUtf8(Buffer.from(given))) return undefined;
    // A deck's page is its lookup's even if a hand-written lookup owns the key that it is named after.
    for (const { lookup, pattern } of automatic) {
      const parameters = lookups.readerOf(lookup).id === id && matchKey(pattern, key);
      if (parameters) return { name, key, lookup, parameters };
    }
    return undefined;
  };
}

/** The item as it is stored, be it a lease or a "no row". */
export function readItem({ client }: Lookups, key: string) {
  const route = routerOf(client).route(key);
  return route.connection.send({ verb: 'read', key: route.key });
}
