// The build replaces this module with its values, so that a bundle needs no sql/ beside it.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../../src/common/package.js';

const FOLDER = join(PACKAGE_ROOT, 'sql');

export interface Migration {
  file: string;
  sql: string;
}

/** In the order in which they are applied. */
export const MIGRATIONS: Migration[] = readdirSync(FOLDER)
  .filter((file) => /^\d+_.*\.sql$/.test(file))
  .sort()
  .map((file) => ({ file, sql: readFileSync(join(FOLDER, file), 'utf8') }));
