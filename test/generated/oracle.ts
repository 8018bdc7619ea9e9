// The true answers, from PostgreSQL alone.
import pg from 'pg';
import { sqlSession } from '../support/fixtures.js';
import type { GeneratedLookup } from './lookups.js';

/** Gives a function from a lookup to the answer for each of its keys. */
export async function openOracle(url: string, lookups: GeneratedLookup[], numericPrefixes: boolean) {
  const sql = await sqlSession(url);
  await sql('set plan_cache_mode = force_generic_plan');
  for (const [at, { config }] of lookups.entries()) await sql(`prepare q${at} as ${config.query}`);

  /** The parameters to try for a key, until one gives a value. `present` are the prefixes in the table. */
  function attempts({ config }: GeneratedLookup, key: string[], present: string[]): string[][] {
    if (!config.longestPrefix) return [key];
    const found = present
      .filter((prefix) => key.at(-1).startsWith(prefix))
      .sort((a, b) => b.length - a.length);
    const arrays = found.length > 0 ? [`{${found.map((prefix) => `"${prefix}"`)}}`] : [];
    return (config.query.includes('prefix = any') ? arrays : found).map((last) => key.with(-1, last));
  }

  return async (lookup: GeneratedLookup): Promise<(string | undefined)[]> => {
    const listing = `select distinct prefix${numericPrefixes ? '::int' : ''}::text from routes where prefix is not null`;
    const present = lookup.config.longestPrefix ? (await sql(listing)).map(({ prefix }) => prefix) : [];
    const statements = lookup.keys.map((key) =>
      attempts(lookup, key, present).map(
        (each) => `execute q${lookups.indexOf(lookup)} (${each.map(pg.escapeLiteral)})`,
      ),
    );
    const distinct = [...new Set(statements.flat())];
    const results = [await sql.connection.query({ text: distinct.join('; '), rowMode: 'array' })].flat();
    const answerTo = (statement: string) => results[distinct.indexOf(statement)].rows[0]?.[0];
    return statements.map((each) => each.map(answerTo).find((answer) => typeof answer === 'string'));
  };
}
