// Node gets one CommonJS copy of the code, whether a program imports or requires it, so each class exists once.
// Bundlers get the compiler's ES modules for both, through the "module" condition in package.json.
import { writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { rollup } from 'rollup';
import { PG_LISTEN } from './copy-pg-listen.js';
import { ENTRY_POINTS } from './entry-points.js';

const FOLDER = 'dist/entries';

export async function writeEntryPoints() {
  const write = (file, line) => writeFileSync(`${FOLDER}/${file}`, `${line}\n`);
  for (const [name, path] of Object.entries(ENTRY_POINTS)) {
    write(`${name}.js`, `export * from '../${path}';`);
    write(`${name}.d.cts`, `export * from '../types/${path}';`);
    write(`${name}.d.mts`, `export * from './${name}.cjs';`);
  }
  // The types exist once too, and CommonJS is the kind that both kinds of project can import.
  writeFileSync('dist/types/package.json', '{ "type": "commonjs" }\n');

  for (const { isEntry, name, exports } of await writeCommonJs())
    if (isEntry) write(`${name}.mjs`, `export { ${exports.join(', ')} } from './${name}.cjs';`);
}

async function writeCommonJs() {
  const isPgListen = (id) => id.endsWith(basename(PG_LISTEN));
  const bundle = await rollup({
    input: Object.keys(ENTRY_POINTS).map((name) => `${FOLDER}/${name}.js`),
    external: (id, importer, isResolved) =>
      isPgListen(id) || (importer && !isResolved && !id.startsWith('.')),
    treeshake: false,
  });
  if (bundle.watchFiles.some((file) => /common[/\\]package\.js$/.test(file)))
    throw new Error(
      'an entry point imports src/common/package.ts, which fails in a bundle; see scripts/embed-files.js',
    );
  const { output } = await bundle.write({
    dir: FOLDER,
    format: 'cjs',
    entryFileNames: '[name].cjs',
    chunkFileNames: 'shared-[name].cjs',
    paths: (id) => (isPgListen(id) ? `./${basename(PG_LISTEN)}` : id),
    generatedCode: 'es2015',
    hoistTransitiveImports: false,
  });
  return output;
}
