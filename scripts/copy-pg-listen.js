// pg-listen needs pg-format, whose `require(__dirname + '/reserved.js')` breaks every bundle that holds it. So the
// package ships a copy with that path resolved.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, posix } from 'node:path';
import { build } from 'esbuild';

export const PG_LISTEN = 'dist/entries/pg-listen.cjs';

export async function copyPgListen() {
  const { outputFiles, metafile } = await build({
    entryPoints: ['pg-listen'],
    bundle: true,
    platform: 'node',
    external: ['pg', 'supports-color'],
    define: { __dirname: '"."' },
    metafile: true,
    write: false,
  });
  const folders = new Set(Object.keys(metafile.inputs).map((file) => /.*node_modules\/[^/]+/.exec(file)[0]));
  mkdirSync(dirname(PG_LISTEN), { recursive: true });
  writeFileSync(PG_LISTEN, [...folders].map(licenceOf).join('') + outputFiles[0].text);

  for (const name of readdirSync('dist/adapters', { recursive: true }).filter((each) =>
    each.endsWith('.js'),
  )) {
    const file = posix.join('dist/adapters', name.replaceAll('\\', '/'));
    const code = readFileSync(file, 'utf8');
    if (code.includes("from 'pg-listen'"))
      writeFileSync(
        file,
        code.replace("from 'pg-listen'", `from '${posix.relative(dirname(file), PG_LISTEN)}'`),
      );
  }
}

function licenceOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
  return `/*! ${name} ${version}\n\n${file ? readFileSync(join(folder, file), 'utf8') : license}\n*/\n`;
}
