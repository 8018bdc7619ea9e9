-- Notices failovers on hosts that do not show their WAL, such as Aurora.
-- To apply by hand: psql --single-transaction -f 010_history.sql

-- The `install` of earlier releases refuses a version in mcd.compatible_migrations that it does not know, which would
-- keep their programs from starting during an upgrade. Migrations that even `install` may ignore are listed here.
create table mcd.additive_migrations (
  version integer primary key,
  applied_at timestamptz not null default now()
);

-- It changes when a standby is promoted. Without the WAL, the server's start time stands in, which a restart changes too.
create function mcd.timeline() returns text language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  return left(pg_walfile_name(pg_current_wal_lsn()), 8);
exception when others then
  return 'started:' || floor(date_part('epoch', pg_postmaster_start_time()) * 1000)::bigint;
end $$;

-- It changes after a failover, and when the database is restored or copied. The active invalidator then sweeps.
create or replace function mcd.current_history() returns text language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  cluster bigint := 0;
begin
  begin
    cluster := (pg_control_system()).system_identifier;
  exception when others then
    -- The host keeps it to itself. The other parts remain.
  end;
  return concat_ws(' ', cluster, (select oid from pg_database where datname = current_database()),
    'mcd.seals'::regclass::oid, mcd.timeline());
end $$;

insert into mcd.history (history) select mcd.current_history() on conflict do nothing;

revoke all on function mcd.timeline from public;

insert into mcd.additive_migrations (version) values (10);
