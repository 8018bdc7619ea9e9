// Compares the link that the config calls for with the one that the database has.
import pg from 'pg';
import { SetupError } from '../../../src/common/errors.js';
import { parseListenAddress } from '../../../src/common/peers.js';
import type { Config } from '../../../src/config/schema.js';
import { type Queryable, queryRow } from '../connection/session.js';
import type { CatalogueEdit } from './catalogue-steps.js';
import type { Step } from './step.js';

/** Where dblink goes if we are the ones to install it. Nobody else gets to use it there. */
const DBLINK_SCHEMA = 'mcd_dblink';

export async function planLink(db: Queryable, config: Config): Promise<Step[]> {
  const wanted = wantedLink(config);
  if (!wanted || (await isHidden(db))) return [];
  const { hasTable, hasDblink } = await queryRow<{ hasTable: boolean; hasDblink: boolean }>(
    db,
    `select to_regclass('mcd.link') is not null as "hasTable",
            exists (select from pg_extension where extname = 'dblink') as "hasDblink"`,
  );
  const [current] = hasTable
    ? await db.query<{ url: string; password: Buffer; aimed: boolean }>(
        `select url, password, (
           select strpos(prosrc, extnamespace::regnamespace || '.dblink_send_query') > 0 from pg_proc, pg_extension
           where pg_proc.oid = 'mcd.call'::regproc and extname = 'dblink'
         ) as aimed from mcd.link`,
      )
    : [];
  if (current?.aimed && current.url === wanted.url && current.password.toString() === wanted.password)
    return [];

  const addDblink = {
    reason: 'extension dblink is missing',
    done: { what: 'created extension dblink' },
    sql: `create schema if not exists ${DBLINK_SCHEMA};\ncreate extension dblink schema ${DBLINK_SCHEMA};`,
    ifDenied: 'have an administrator run CREATE EXTENSION dblink in this database',
  };
  const setLink = {
    reason: `the SQL link is ${current ? 'outdated' : 'missing'}`,
    done: { what: `${current ? 'updated' : 'set up'} the SQL link` },
    sql: `select mcd.set_link(${pg.escapeLiteral(wanted.url).trim()}, $1, '${wanted.timeoutMs} ms');`,
    secret: { name: 'link_password', value: wanted.password },
  };
  return hasDblink ? [setLink] : [addDblink, setLink];
}

/** A database has one link, which stays while any owner lists it. `ownsOldLink` is for that of an earlier release. */
export async function planLinkEnd(
  db: Queryable,
  { catalogue, removed }: CatalogueEdit,
  ownsOldLink: boolean,
): Promise<Step[]> {
  if (catalogue.has('link') || !(ownsOldLink || removed.some(({ kind }) => kind === 'link'))) return [];
  if ((await db.query(`select where to_regclass('mcd.link') is not null`)).length === 0) return [];
  if (await isHidden(db)) return [];
  return (await db.query('select from mcd.link')).map(() => ({
    reason: 'the SQL link is no longer configured',
    done: { what: 'removed the SQL link' },
    sql: 'delete from mcd.link;\nalter table mcd.link disable row level security;',
    transaction: 'link',
    lock: { table: 'mcd.link', readersToo: true },
  }));
}

/** A role that only invalidates may not see the link, but can still compare the rest with its config. */
async function isHidden(db: Queryable): Promise<boolean> {
  return (
    (await db.query(`select where not has_table_privilege(to_regclass('mcd.link'), 'select')`)).length > 0
  );
}

export async function planLinkRemoval(db: Queryable): Promise<Step[]> {
  const ours = await db.query(
    `select from pg_extension where extname = 'dblink' and extnamespace = to_regnamespace('${DBLINK_SCHEMA}')`,
  );
  return ours.map(() => ({
    reason: 'extension dblink was installed for the link',
    done: { what: 'removed extension dblink' },
    sql: `drop extension dblink;\ndrop schema ${DBLINK_SCHEMA};`,
  }));
}

export function wantedLink({
  postgres,
  listen,
}: Config): { url: string; password: string; timeoutMs: number } | undefined {
  const addresses = postgres?.linkAddress ?? (listen.sql === undefined ? [] : [listen.sql]);
  if (postgres?.linkPassword === undefined || addresses.length === 0) return undefined;
  const { linkPassword: password, linkTls: tls, linkTimeoutMs: timeoutMs } = postgres;
  const endpoints = addresses.map(parseListenAddress);
  if (endpoints.some(({ host, port }) => port === 0 || host === '0.0.0.0' || host === '::')) {
    throw new SetupError(
      'the database cannot connect to listen.sql as it is written; set postgres.linkAddress',
    );
  }
  const settings = {
    host: endpoints.map(({ host }) => host).join(),
    port: endpoints.map(({ port }) => port).join(),
    user: 'mcdbridge',
    dbname: 'mcdbridge',
    // These bound the two waits that dblink does not let us poll: connecting, and sending to a peer that has stopped.
    // From PostgreSQL 16 on, mcd.connect_link() stands in for the first.
    connect_timeout: Math.max(2, Math.ceil(timeoutMs / 1000)),
    tcp_user_timeout: timeoutMs,
    gssencmode: 'disable',
    sslmode: tls ? (tls.rootCert ? 'verify-full' : 'require') : 'disable',
    ...(tls?.rootCert && { sslrootcert: tls.rootCert }),
  };
  // A URL, because percent-encoding carries any password through a database of any encoding.
  const query = Object.entries(settings).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
  return { url: `postgresql://?${query.join('&')}`, password, timeoutMs };
}
