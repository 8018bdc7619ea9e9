import { join } from 'node:path';
import { writeConfig } from '../test/rig/daemon.js';
import { postgresBinary } from '../test/rig/postgres-binaries.js';
import { Process, tempFolder, until } from '../test/rig/process.js';

/** Of a table that `pgbench` updates. */
export const ROWS = 100_000;

export const twin = (name: string, moreColumns: string[] = []) => `
  create table ${name} (${['id int primary key', 'version int not null default 0', ...moreColumns].join(', ')}) with (fillfactor = 50);
  insert into ${name} select generate_series(1, ${ROWS});`;

export const drained = (db) =>
  until(
    async () => (await db.query('select from mcd.backlog limit 1')).rowCount === 0,
    'an empty outbox',
    120_000,
  );

export function pgbench(url: string, name: string, args: string, column = 'version') {
  // Row 1 is left to the latency probe.
  const script = `\\set id random(2, ${ROWS})\nupdate ${name} set ${column} = ${column} + 1 where id = :id;\n`;
  return pgbenchScript(url, script, args);
}

export function pgbenchScript(url: string, script: string, args: string) {
  const file = writeConfig(script, join(tempFolder(), 'update.sql'));
  const { path, env } = postgresBinary('pgbench');
  return new Process(path, ['-n', '-M', 'prepared', '-f', file, ...args.split(' '), url], { env });
}

/** Leaves out the first second, in which 32 new backends load their catalogs and compile their triggers. */
export async function commitRate(url: string, name: string, column?: string) {
  const run = pgbench(url, name, '-c 32 -j 2 -T 3 -P 1', column);
  if ((await run.exited) !== 0) throw new Error(run.output);
  const [, ...warm] = [...run.output.matchAll(/^progress: .*?([\d.]+) tps/gm)].map(([, tps]) => Number(tps));
  if (warm.length === 0) throw new Error(run.output);
  return warm.reduce((sum, tps) => sum + tps) / warm.length;
}
