// Reads the catalogue, and makes one owner's part of it match a config.
import { isDeepStrictEqual } from 'node:util';
import type { Queryable } from '../connection/session.js';
import { type CatalogueEntry, KEPT_SECONDS } from '../formats/catalogue.js';
import { literal } from '../formats/literals.js';
import { versionSubject } from '../formats/seal-names.js';
import { unsealing } from './seals.js';
import type { Step } from './step.js';

/** One config installed under two `search_path`s, as with a schema for each tenant, makes two owners of one name. */
export interface Owner {
  /** Empty for a config with no `name`. */
  name: string;
  schema: string;
}

export interface Listing extends Owner {
  listed: boolean;
}

export interface Catalogued {
  entry: CatalogueEntry;
  listings: Listing[];
  /** Whether a process may be using it, as far as can be told before readers have been asked. */
  mayBeInUse: boolean;
}

export type Catalogue = Map<string, Catalogued>;

const READ = `
  select entry, listings, used_at is not null and (listed or used_at > now() - interval '${KEPT_SECONDS} s') as "mayBeInUse"
  from mcd.catalogue c, lateral (
    select coalesce(json_agg(json_build_object('name', owner, 'schema', schema, 'listed', listed)), '[]') as listings,
      coalesce(bool_or(listed), false) as listed
    from mcd.listings l where l.entry = c.id) l
  order by serial`;

export async function readCatalogue(db: Queryable): Promise<Catalogue> {
  if ((await db.query(`select where to_regclass('mcd.catalogue') is not null`)).length === 0)
    return new Map();
  return new Map((await db.query<Catalogued>(READ)).map((row) => [row.entry.id, row]));
}

export const isOwner = (owner: Owner) => (other: Owner) =>
  owner.name === other.name && owner.schema === other.schema;

export function describeEntry(entry: CatalogueEntry): string {
  if (entry.kind === 'lookup') return `lookup ${entry.key}`;
  if (entry.kind === 'link') return 'the SQL link';
  return entry.kind === 'watch'
    ? `the watch of ${entry.written.table}`
    : `${entry.written.command} on ${entry.written.node}`;
}

/** Changes the catalogue in memory, and collects the steps that do the same in the database. */
export class CatalogueEdit {
  readonly steps: Step[] = [];
  /** For refreshes and the link, which leave the catalogue only after what they have made. */
  readonly lastSteps: Step[] = [];
  readonly removed: CatalogueEntry[] = [];
  /** The lookups that have lost their seal, because they are kept true in another way now. */
  readonly rewritten = new Set<string>();

  constructor(readonly catalogue: Catalogue) {}

  get entries(): CatalogueEntry[] {
    return [...this.catalogue.values()].map(({ entry }) => entry);
  }

  /** The ids of the entries that stay only for the processes that use them. */
  get unlisted(): Set<string> {
    const kept = [...this.catalogue].filter(([, { listings }]) => !listings.some(({ listed }) => listed));
    return new Set(kept.map(([id]) => id));
  }

  list(given: CatalogueEntry, listing: Listing): void {
    const { id } = given;
    const known = this.catalogue.get(id);
    const others = known?.listings.filter((other) => !isOwner(listing)(other)) ?? [];
    // Owners with the same lookup under two contexts would otherwise rewrite it in turns.
    const isShared = known?.entry.kind === 'lookup' && others.length > 0;
    const isKnown =
      known &&
      (isShared ? isDeepStrictEqual(autoOf(known.entry), autoOf(given)) : saysTheSame(known.entry, given));
    const entry = isKnown ? known.entry : given;
    const sql: string[] = [];
    if (!isDeepStrictEqual(known?.entry, entry))
      sql.push(`insert into mcd.catalogue (id, entry) values (${literal(id)}, ${literal(JSON.stringify(entry))})
  on conflict (id) do update set entry = excluded.entry, serial = default;`);
    if (known && !isDeepStrictEqual(autoOf(known.entry), autoOf(entry))) {
      sql.push(unsealing(versionSubject(id)));
      this.rewritten.add(id);
    }
    if (known?.listings.find(isOwner(listing))?.listed !== listing.listed)
      sql.push(`insert into mcd.listings values (${[listing.name, listing.schema, id].map(literal).join(', ')}, ${listing.listed})
  on conflict (entry, owner, schema) do update set listed = excluded.listed;`);
    this.catalogue.set(id, { entry, listings: [...others, listing], mayBeInUse: known?.mayBeInUse ?? false });
    if (sql.length === 0) return;
    this.steps.push({
      reason: `${describeEntry(entry)} is not in the catalogue as it is written`,
      done: { what: 'updated the catalogue' },
      sql: sql.join('\n'),
      optional: true,
    });
  }

  /** Takes away the listings that `matches`. With `keepIfInUse`, a lookup or watch stays for as long as readers ask for it. */
  unlist(id: string, matches: (listing: Listing) => boolean, keepIfInUse: boolean): void {
    const known = this.catalogue.get(id);
    const own = known?.listings.filter(matches) ?? [];
    if (!known || (own.length === 0 && known.listings.length > 0)) return;
    const others = known.listings.filter((listing) => !matches(listing));
    const rows = `entry = ${literal(id)} and (owner, schema) in (${own.map(({ name, schema }) => `(${literal(name)}, ${literal(schema)})`).join(', ')})`;
    const step = (what: string, sql: string) => ({
      reason: `${describeEntry(known.entry)} is no longer in the config`,
      done: { what, name: describeEntry(known.entry) },
      sql,
      optional: true,
    });

    const hasReaders = ['lookup', 'watch'].includes(known.entry.kind);
    if (keepIfInUse && hasReaders && known.mayBeInUse && !others.some(({ listed }) => listed)) {
      if (!own.some(({ listed }) => listed)) return;
      known.listings = [...others, ...own.map((listing) => ({ ...listing, listed: false }))];
      const sql = `update mcd.listings set listed = false where ${rows};\nupdate mcd.catalogue set used_at = now() where id = ${literal(id)};`;
      this.steps.push(step('kept while in use', sql));
    } else if (others.length > 0) {
      known.listings = others;
      this.steps.push(step('left to its other owners', `delete from mcd.listings where ${rows};`));
    } else {
      this.catalogue.delete(id);
      this.removed.push(known.entry);
      const sql = `delete from mcd.catalogue where id = ${literal(id)};\n${unsealing(versionSubject(id))}`;
      (hasReaders ? this.steps : this.lastSteps).push(step('removed', sql));
    }
  }
}

/** Who installed a lookup matters only under row security. A script is often run by another role than the one that made it. */
function saysTheSame(known: CatalogueEntry, given: CatalogueEntry): boolean {
  const forAnyRole = given.kind === 'lookup' && Object.keys(given.context.policies).length === 0;
  return isDeepStrictEqual(forAnyRole ? { ...known, role: given.role } : known, given);
}

const autoOf = (entry: CatalogueEntry) => (entry.kind === 'lookup' ? entry.auto : undefined);
