import { join } from 'node:path';
import { changeUrl, type Postgres, queryOnce, runPostgres, runPostgresProgram } from './postgres.js';
import { tempFolder, unprivileged, until } from './process.js';

/** A streaming standby of a running server, with its roles and databases. */
export async function startStandby(primary: Postgres, settings: Record<string, string | number> = {}) {
  const home = tempFolder(unprivileged);
  const data = join(home, 'data');
  const backup = ['-d', primary.url, '-D', data, '--write-recovery-conf', '--checkpoint=fast', '--no-sync'];
  runPostgresProgram('pg_basebackup', backup, { version: primary.files.version });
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
