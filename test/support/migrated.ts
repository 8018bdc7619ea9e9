import { readdirSync, readFileSync } from 'node:fs';
import { inject } from 'vitest';
import { createDatabase, queryOnce } from '../rig/postgres.js';
import { ROUTES } from './fixtures.js';

export const MIGRATIONS = readdirSync('sql').sort();

/** The URL of a new database, with the migrations up to this one applied by hand. */
export async function migratedTo(version: number) {
  const { url } = await createDatabase(inject('postgresUrl'));
  await queryOnce(url, ROUTES);
  for (const file of MIGRATIONS.slice(0, version)) await queryOnce(url, readFileSync(`sql/${file}`, 'utf8'));
  return url;
}
