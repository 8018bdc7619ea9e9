import { execFileSync } from 'node:child_process';
import { buildSync } from 'esbuild';
import { installPeers } from './client.js';
import { inTurns, median, ratio, table, whole } from './report.js';

const RUNS = 5;
const ROUNDS = 9;

/** Loads a module in a new process. Gives the milliseconds that it took, on the clock or of CPU time. */
function load(how: 'import' | 'require', name: string, cwd: string, measure: 'clock' | 'CPU'): number {
  const now =
    measure === 'clock'
      ? 'performance.now()'
      : '(process.cpuUsage().user + process.cpuUsage().system) / 1000';
  const code = `const from = ${now}; ${how === 'import' ? 'await ' : ''}${how}('${name}'); const to = ${now}; console.log(to - from)`;
  const type = `--input-type=${how === 'import' ? 'module' : 'commonjs'}`;
  return Number(execFileSync(process.execPath, [type, '-e', code], { cwd, encoding: 'utf8' }));
}

export async function benchImport() {
  installPeers();
  const row = table(
    'Loading the client',
    'By',
    'mcdbridge/client',
    'memcache',
    'Ratio',
    `Range of ${RUNS} runs`,
  );
  for (const how of ['import', 'require'] as const) {
    for (const measure of ['clock', 'CPU'] as const) {
      const contenders = {
        ours: async () => load(how, 'mcdbridge/client', '.', measure),
        peer: async () => load(how, 'memcache', 'bench/peers', measure),
      };
      const runs: { ours: number; peer: number }[] = [];
      while (runs.length < RUNS) runs.push(await inTurns(ROUNDS, contenders));
      const time = (name: 'ours' | 'peer') => `${median(runs.map((run) => run[name])).toFixed(1)} ms`;
      const ratios = runs.map(({ ours, peer }) => ours / peer);
      row(
        `\`${how}\`, ${measure} time`,
        time('ours'),
        time('peer'),
        ratio(median(ratios)),
        `${ratio(Math.min(...ratios))} to ${ratio(Math.max(...ratios))}`,
      );
    }
  }
  const stdin = { contents: `export * from 'mcdbridge/client'`, resolveDir: '.' };
  const [bundle] = buildSync({
    stdin,
    bundle: true,
    platform: 'node',
    format: 'esm',
    write: false,
  }).outputFiles;
  console.log(`\nBundled by esbuild, and not minified: ${whole(bundle.contents.length / 1000)} kB`);
}
