// The entries of mcd.catalogue. They are part of the stored format.
import type { Lookup, Watch } from '../../../src/config/schema.js';
import type { ReaderPlan } from '../../../src/formats/reader-plan.js';
import type { Source } from '../../../src/refresh/targets.js';
import type { TableDependency } from './rules.js';

/** An entry that no owner lists is removed once no reader has said for this long that it uses it. */
export const KEPT_SECONDS = 60;

/** What the names in a query are resolved under. */
export interface Context {
  /** The schemas of `search_path` that exist and that the role may use. */
  path: string[];
  /** For each table whose rows are filtered for the role, the row security policies that apply. */
  policies: Record<string, string[]>;
}

/** What a lookup's answer rests on, in one database. It is kept in the lookup's seal. */
export interface Definitions {
  /** By what they are of, such as `function public.vat()`. */
  digests: Record<string, string>;
  /** Its relations, and the names of its functions with `()`. */
  uses: string[];
  /** Of those, the views that its functions read, and the relations whose row types it uses. */
  indirect: string[];
}

interface Common {
  id: string;
  /** Those that need triggers for it, qualified and quoted. */
  tables: string[];
}

/** One version of a lookup: its id is a digest of its pattern, its query, and what the names in that resolve to. */
export interface LookupEntry extends Common {
  kind: 'lookup';
  key: string;
  /** A digest of what the config says. */
  definition: string;
  /** The installer's, with the policies of the `guarded` tables alone. */
  context: Context;
  role: string;
  /** The tables that are read with the reader's own rights, and not with those of a view's owner. */
  guarded: string[];
  /** The tables that its functions were seen to read, and that nothing watches for it. A repair adds none. */
  unwatched?: string[];
  /** For `watch: auto`. */
  auto?: {
    plan: Omit<ReaderPlan, 'id' | 'epoch'>;
    dependencies: TableDependency[];
    /** With `settings`: its tables, once for each mention. */
    mentions?: string;
  };
  written: Lookup;
}

export interface WatchEntry extends Common {
  kind: 'watch';
  patterns: string[];
  /** One for each pattern, as the seal of its table lists them. */
  definitions: string[];
  written: Watch;
}

export interface RefreshEntry extends Common {
  kind: 'refresh';
  written: { target: string; source: Source; node: string; command: string; maxObjects: number };
}

export interface LinkEntry extends Common {
  kind: 'link';
}

export type CatalogueEntry = LookupEntry | WatchEntry | RefreshEntry | LinkEntry;

/** What every role may see of an entry. A query may hold a secret. */
export type Public<Entry> = Entry extends CatalogueEntry ? Omit<Entry, 'written'> : never;

export function ofKind<Entry extends { kind: string }, Kind extends Entry['kind']>(
  entries: Entry[],
  kind: Kind,
) {
  return entries.filter((entry): entry is Extract<Entry, { kind: Kind }> => entry.kind === kind);
}
