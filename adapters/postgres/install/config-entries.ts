// What a config asks for, as entries of the catalogue.
import { SetupError } from '../../../src/common/errors.js';
import { poolLookups } from '../../../src/config/pool.js';
import type { Config, Lookup, Watch } from '../../../src/config/schema.js';
import { type Target, targetsOf } from '../../../src/refresh/targets.js';
import { LocksRows } from '../analysis/analyze.js';
import { type Derived, Deriver } from '../analysis/derive.js';
import { remembering } from '../analysis/remembering.js';
import { describeTable, findColumn, namedColumns } from '../analysis/tables.js';
import { isBadQuery } from '../connection/faults.js';
import type { Queryable, Session } from '../connection/session.js';
import type { CatalogueEntry, RefreshEntry, WatchEntry } from '../formats/catalogue.js';
import { digest, ownersOf, watchDefinition } from '../formats/seal-names.js';
import { wantedLink } from './link-steps.js';

export interface ConfigEntries {
  entries: CatalogueEntry[];
  /** A lookup without `watch: auto` is here even if its query is not valid. It fails when it is run, and doctor says why. */
  lookups: { lookup: Lookup; definition: string; derived: Derived | undefined }[];
}

/** To be called in a transaction. `onInvalid` is told of each part that does not fit the database, which is left out. */
export async function entriesOf(
  db: Session,
  config: Config,
  onInvalid: (error: SetupError) => void,
): Promise<ConfigEntries> {
  const catalog = remembering(db);
  const deriver = new Deriver(db);
  const unlessInvalid = <T>(work: Promise<T>) =>
    work.catch((error) => (error instanceof SetupError ? void onInvalid(error) : Promise.reject(error)));

  const entries: (CatalogueEntry | undefined)[] = [];
  const lookups: ConfigEntries['lookups'] = [];
  for (const { lookup, definition } of ownersOf<Lookup>([
    ...config.lookups,
    ...poolLookups(config.pool),
  ]).values()) {
    const deriving = deriver.derive({ ...lookup, ttl: lookup.ttl ?? config.cache.defaultTtl }, definition);
    const derived = await (lookup.watch
      ? unlessInvalid(deriving)
      : deriving.catch((error) => {
          if (error instanceof LocksRows) onInvalid(new LocksRows(lookup.key));
          return isBadQuery(error) ? undefined : Promise.reject(error);
        }));
    entries.push(derived?.entry);
    if (derived || !lookup.watch) lookups.push({ lookup, definition, derived });
  }
  for (const watch of config.watch) entries.push(await unlessInvalid(watchEntry(catalog, watch)));
  for (const target of targetsOf(config)) entries.push(await unlessInvalid(refreshEntry(catalog, target)));
  if (wantedLink(config)) entries.push({ kind: 'link', id: 'link', tables: [] });
  // As they will come back from the database.
  return { entries: JSON.parse(JSON.stringify(entries.filter(Boolean))), lookups };
}

async function watchEntry(db: Queryable, watch: Watch): Promise<WatchEntry> {
  const table = await describeTable(db, watch.table);
  for (const column of namedColumns(watch)) findColumn(table, column);
  const definitions = watch.keys.map((key) => watchDefinition(watch, key));
  return {
    kind: 'watch',
    id: digest('watch', table.name, definitions),
    tables: [table.name],
    patterns: watch.keys,
    definitions,
    written: { ...watch, table: table.name },
  };
}

async function refreshEntry(
  db: Queryable,
  { id, source, node, command, maxObjects }: Target,
): Promise<RefreshEntry> {
  const table = await describeTable(db, source.table);
  for (const column of [...source.keyColumns, ...(source.columns ?? [])]) findColumn(table, column);
  return {
    kind: 'refresh',
    id: digest('refresh', table.name, id),
    tables: [table.name],
    written: { target: id, source, node: node.name, command: String(command[0]), maxObjects },
  };
}
