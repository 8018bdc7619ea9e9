// Whether each lookup's query is valid, and something clears its keys.
import { analyze, gapsInWatches, groupByTable } from '../../adapters/postgres/analysis/index.js';
import type { Session } from '../../adapters/postgres/connection/index.js';
import { inReadOnlyTransaction } from '../../adapters/postgres/connection/index.js';
import type { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { matchKey, parseKeyTemplate } from '../../src/common/key-template.js';
import type { Config, Lookup } from '../../src/config/schema.js';
import {
  DEAD_PREFIX_REMEDY,
  describeDeadPrefixes,
  type Explanation,
  explainLookup,
} from '../explain/explain.js';
import type { Findings } from './findings.js';

export async function checkLookups(
  findings: Findings,
  db: Session,
  config: Config,
  source: PostgresLookupSource,
): Promise<void> {
  const { defaultTtl } = config.cache;
  const watched = await groupByTable(db, config.watch).catch(() => []);
  // With each placeholder as one odd character, a watch fits a lookup if the lookup would own its keys.
  const watchedKeys = config.watch.flatMap(({ keys }) =>
    keys.map((key) => parseKeyTemplate(key).literals.join('\x01')),
  );
  async function suggestAuto(lookup: Lookup, byHand: string): Promise<string> {
    const { refusal } = await explainLookup(db, { ...lookup, watch: 'auto' }, defaultTtl);
    return refusal
      ? `${byHand}. "watch: auto" would refuse it as it stands: ${refusal}`
      : `give the lookup "watch: auto", or ${byHand}`;
  }

  for (const lookup of config.lookups) {
    const { key, query, ttl = defaultTtl } = lookup;
    const part = `lookup ${key}`;
    const pattern = parseKeyTemplate(key);
    await findings.attempt(part, 'correct its query', async () => {
      const { parameters } = await source.check(query);
      if (parameters > pattern.names.length)
        throw new Error(`the query takes ${parameters} parameters, but the key has ${pattern.names.length}`);
      if (lookup.watch) return reportAuto(findings, part, await explainLookup(db, lookup, defaultTtl));
      const analysis = await inReadOnlyTransaction(db, () => analyze(db, query));
      if (!watchedKeys.some((watchedKey) => matchKey(pattern, watchedKey))) {
        const remedy = await suggestAuto(lookup, `add a watch with keys: ["${key}"]`);
        return findings.problem(part, 'no watch clears its keys', remedy);
      }
      const gaps = gapsInWatches(lookup, analysis, watched);
      if (gaps.length === 0) return findings.ok(part, 'its query is valid, and a watch clears its keys');
      const message = `a value may stay stale ${ttl ? `for ${ttl} s` : 'for good'}: ${gaps.join('; ')}`;
      const remedy = await suggestAuto(lookup, 'watch that too, or rely on a ttl');
      findings[ttl ? 'warning' : 'problem'](part, message, remedy);
    });
  }
}

/** Whether its triggers are installed is for the checks of the schema and of trust to say. */
function reportAuto(
  findings: Findings,
  part: string,
  { refusal, tables, missingIndexes, deadPrefixes }: Explanation,
): void {
  if (refusal) {
    const [reason, ...remedy] = refusal.split('; ');
    findings.problem(part, `install refuses it: ${reason}`, remedy.join('; '));
    return;
  }
  const whole = new Set(tables.filter(({ clears }) => clears === 'lookup').map(({ table }) => table));
  const cost = whole.size > 0 ? `; a change to ${[...whole].join(' or ')} clears the whole lookup` : '';
  findings.ok(part, `its query is valid, and "watch: auto" accepts it${cost}`);
  if (deadPrefixes) findings.warning(part, describeDeadPrefixes(deadPrefixes), DEAD_PREFIX_REMEDY);
  for (const { table, why, sql } of missingIndexes)
    findings.warning(part, `${table} lacks an index: ${why}`, sql);
}
