// The true answers, from PostgreSQL alone.
import pg from 'pg';
import { sqlSession } from '../support/fixtures.js';
import type { GeneratedLookup } from './lookups.js';

/** Gives a function from a lookup to the answer for each of its keys. */
export async function openOracle(url: string, lookups: GeneratedLookup[], numericPrefixes: boolean) {
  const sql = await sqlSession(url);
  await sql('set plan_cache_mode = force_generic_plan');
  for (const [at, { config }] of lookups.entries()) await sql(`prepare q${at} as ${config.query}`);

  /** The parameters to try for a key, until one gives a value. */
  function attempts({ config }: GeneratedLookup, key: string[]): string[][] {
    if (!config.longestPrefix) return [key];
    const number = key.at(-1);
    const prefixes = [...number].map((_, cut) => number.slice(0, number.length - cut));
    return [...prefixes, ...(numericPrefixes ? [] : [''])].map((prefix) => key.with(-1, prefix));
  }

  return async (lookup: GeneratedLookup): Promise<(string | undefined)[]> => {
    const statements = lookup.keys.map((key) =>
      attempts(lookup, key).map(
        (each) => `execute q${lookups.indexOf(lookup)} (${each.map(pg.escapeLiteral)})`,
      ),
    );
    const distinct = [...new Set(statements.flat())];
    const results = [await sql.connection.query({ text: distinct.join('; '), rowMode: 'array' })].flat();
    const answerTo = (statement: string) => results[distinct.indexOf(statement)].rows[0]?.[0];
    return statements.map((each) => each.map(answerTo).find((answer) => typeof answer === 'string'));
  };
}
