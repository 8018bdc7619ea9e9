import type pg from 'pg';
import type { Queryable } from '../connection/session.js';

/**
 * Asks each distinct question once. It is for one pass over a config, whose lookups ask the catalog about the same
 * tables and functions, and must not outlast that: a later pass has to see what has changed.
 */
export function remembering(db: Queryable): Queryable {
  const answers = new Map<string, Promise<pg.QueryResultRow[]>>();
  return {
    query<Row extends pg.QueryResultRow>(query: string | pg.QueryConfig, values?: unknown[]) {
      const question = JSON.stringify([query, values]);
      const answer = answers.get(question) ?? db.query(query, values);
      answers.set(question, answer);
      answer.catch(() => answers.delete(question));
      return answer as Promise<Row[]>;
    },
  };
}
