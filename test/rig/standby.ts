import { execFileSync } from 'node:child_process';
import { appendFileSync, chownSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { changeUrl, connectTo, type Postgres, queryOnce, runPostgres } from './postgres.js';
import { tempFolder, unprivileged, until } from './process.js';

/** A streaming standby of a running server, with its roles and databases. Needs PostgreSQL 15 or later. */
export async function startStandby(primary: Postgres, settings: Record<string, string | number> = {}) {
  const home = tempFolder(unprivileged);
  const data = join(home, 'data');
  await copyRunning(primary, data);
  writeOwned(join(data, 'standby.signal'), '');
  appendFileSync(join(data, 'postgresql.auto.conf'), `primary_conninfo = '${primary.url}'\n`);
  const standby = await runPostgres({ ...primary.files, home, data }, { ...primary.settings, ...settings });
  return {
    ...standby,
    /** The same role and database as in a URL of the primary, but here. */
    urlFor: (url: string) => changeUrl(url, { port: String(standby.port) }),
    /** Resolves once all that the primary has committed is visible here. */
    async caughtUp() {
      const [{ lsn }] = await queryOnce(primary.url, 'select pg_current_wal_lsn() as lsn');
      const replayed = 'select where pg_last_wal_replay_lsn() >= $1';
      await until(async () => (await queryOnce(standby.url, replayed, [lsn])).length, 'the standby');
    },
    /** Resolves once it takes writes. The former primary is left as it is. */
    promote: () => queryOnce(standby.url, 'select pg_promote()'),
  };
}

/** By hand, since the private copy of PostgreSQL has no pg_basebackup. */
async function copyRunning({ url, files }: Postgres, data: string) {
  const db = await connectTo(url);
  try {
    await db.query(`select pg_backup_start('standby', true)`);
    execFileSync('cp', ['-Rp', files.data, data]);
    const { rows } = await db.query('select labelfile from pg_backup_stop(false)');
    writeOwned(join(data, 'backup_label'), rows[0].labelfile);
    rmSync(join(data, 'postmaster.pid'));
  } finally {
    await db.end();
  }
}

function writeOwned(file: string, text: string) {
  writeFileSync(file, text);
  if (unprivileged) chownSync(file, unprivileged.uid, unprivileged.gid);
}
