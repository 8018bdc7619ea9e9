-- What is known about the contents of each memcached.
-- To apply by hand: psql --single-transaction -f 004_sweeps.sql

-- A daemon refuses a version in mcd.migrations that it does not know. Migrations that the daemons of earlier releases
-- can go on working with are listed here instead, so that daemons can be upgraded one at a time.
create table mcd.compatible_migrations (
  version integer primary key,
  applied_at timestamptz not null default now()
);

alter table mcd.placements
  add id integer generated always as identity (cycle) primary key,
  -- The key patterns, `exclusive` and `protocol` of a daemon that uses it. Null from a daemon that predates them.
  add settings jsonb;

-- The active invalidator adds a placement's servers once it clears keys there. Until then `trusted` speaks for them.
create table mcd.servers (
  placement integer references mcd.placements on delete cascade,
  server text,
  -- Stale keys that sweeps could not remove: 'all' if the server lists no keys, 'unrecognized' for keys whose names
  -- do not show that they are ours. Readers delete each of those once after sweep `leftovers_since`.
  leftovers text check (leftovers in ('all', 'unrecognized')),
  leftovers_since uuid,
  primary key (placement, server)
);

-- Keys that may be stale. Readers pass them over until the invalidator has swept them and removed the row.
create table mcd.sweeps (
  id uuid primary key default gen_random_uuid(),
  -- Both are null for every server. The invalidator then makes a row for each.
  placement integer,
  server text,
  reason text not null,
  -- Null for the patterns of all watches and lookups.
  patterns text[],
  -- If set, all our other keys go too, except where one of these placement rules has kept them true.
  kept_by jsonb,
  -- Infinity waits for the operator.
  not_before timestamptz not null default now(),
  foreign key (placement, server) references mcd.servers on delete cascade
);

-- Has the keys of all watches and lookups deleted from every server. Also lets the sweeps go that wait for the operator.
create function mcd.sweep() returns void language sql set search_path = pg_catalog, pg_temp as $$
  update mcd.sweeps set not_before = now() where not_before = 'infinity';
  insert into mcd.sweeps (reason) values ('a sweep was asked for');
$$;

-- All that a reader needs to decide whether to trust the cache; adapters/postgres/audit.ts reads it.
create function mcd.audit_servers() returns jsonb language sql stable security definer
set search_path = pg_catalog, pg_temp set lock_timeout = '1 s' as $$
  select jsonb_build_object(
    'placements', array(select to_jsonb(p) from (select id, rules, md5(rules::text) as digest, trusted, settings from mcd.placements) p),
    'servers', array(select to_jsonb(s) from mcd.servers s),
    'sweeps', array(select to_jsonb(s) from (
      select placement, server, reason, patterns, not_before = 'infinity' as held from mcd.sweeps order by not_before desc) s))
$$;

revoke all on function mcd.sweep() from public;
-- A program that embeds lookups may connect as any role.
grant usage on schema mcd to public;
grant execute on function mcd.audit_servers() to public;

insert into mcd.compatible_migrations (version) values (4);
