// The keys that a lookup's tables have rows for.
import { analyze, selectParameters } from '../../adapters/postgres/analysis/index.js';
import type { Session } from '../../adapters/postgres/connection/index.js';
import { inReadOnlyTransaction } from '../../adapters/postgres/connection/index.js';
import { selectWatchedKeys, withHeldRows } from '../../adapters/postgres/reads/index.js';
import { fillKey, matchKey, parseKeyTemplate } from '../../src/common/key-template.js';
import type { Lookup, Watch } from '../../src/config/schema.js';

/** Each call starts at the first key again. */
export type KeyList = () => AsyncIterable<string[]> | Iterable<string[]>;

/** Takes the keys from the watches that build them, and failing that from the query. Rejects if neither tells. */
export async function withKeys<T>(
  db: Session,
  lookup: Lookup,
  watches: Watch[],
  use: (keys: KeyList) => Promise<T>,
): Promise<T> {
  const pattern = parseKeyTemplate(lookup.key);
  if (pattern.names.length === 0) return use(() => [[fillKey(pattern, [])]]);

  const own = lookup.watch ? [] : watchesOf(lookup, watches);
  const query =
    own.length > 0
      ? `select distinct array[key] as texts from (${await selectWatchedKeys(db, own)}) watched order by texts`
      : selectParameters(await inReadOnlyTransaction(db, () => analyze(db, lookup.query)), pattern.names);
  return withHeldRows<{ texts: string[] }, T>(db, query, (rows) =>
    use(async function* () {
      for await (const batch of rows())
        yield batch.flatMap(({ texts }) => (own.length > 0 ? texts : fillKey(pattern, texts)));
    }),
  );
}

/** With only those of their keys that fit the lookup whatever the row. */
function watchesOf({ key }: Lookup, watches: Watch[]): Watch[] {
  const fits = (written: string) => {
    const template = parseKeyTemplate(written);
    // No pattern holds a NUL, so only a placeholder can take one.
    return matchKey(parseKeyTemplate(key), template.literals.join('\0')) !== undefined;
  };
  return watches
    .map((watch) => ({ ...watch, keys: watch.keys.filter(fits) }))
    .filter(({ keys }) => keys.length > 0);
}
