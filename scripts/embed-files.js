import { writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';

const READERS = [
  'dist/src/common/version.js',
  'dist/adapters/postgres/formats/sql-files.js',
  'dist/bridge/status-page/assets.js',
];

/** Replaces each module that reads the package's own files with the values that it exports. */
export async function embedFiles() {
  for (const file of READERS) {
    const values = Object.entries(await import(pathToFileURL(file).href));
    writeFileSync(
      file,
      values.map(([name, value]) => `export const ${name} = ${JSON.stringify(value)};\n`).join(''),
    );
  }
}
