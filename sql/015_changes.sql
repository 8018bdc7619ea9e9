-- Changed rows, for lookups with `watch: auto`.
-- To apply by hand: psql --single-transaction -f 015_changes.sql

-- A second half of the outbox, which shares its ids. It is a table of its own because the daemons of earlier releases
-- would take these rows for keys. adapters/postgres/formats/changes.ts has the format.
create table mcd.changes (
  id bigint primary key,
  relation text not null,
  record bytea,
  queued_at timestamptz not null default statement_timestamp()
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, autovacuum_vacuum_cost_delay = 0);

create or replace view mcd.backlog as
  select null as waiting_for, op, encode(key, 'escape') as key, queued_at from mcd.outbox
  union all
  select server, op, encode(key, 'escape'), queued_at from mcd.parked
  union all
  select null, 'delete', 'rows of ' || relation, queued_at from mcd.changes;

alter table mcd.sweeps add marked_at timestamptz not null default clock_timestamp();

-- No row with a lower id is queued, or can still be. An old snapshot keeps delivered rows from being vacuumed, and
-- scans that start here need not wade through them. It is a sequence, since a row's versions would pile up too.
create sequence mcd.delivered_below minvalue 0;

-- 0 if the ids have been reset.
create function mcd.first_undelivered() returns bigint language plpgsql as $$
declare
  id bigint := pg_sequence_last_value('mcd.delivered_below');
begin
  return case when id <= pg_sequence_last_value('mcd.outbox_id_seq') + 1 then id else 0 end;
end $$;

-- These read the queues by their indexes, since the tables may be all dead rows.

-- Null if there is none; adapters/postgres/reads/deliveries.ts reads it. `for_any_role` names no key, and shows only the
-- rows that the role could select. Otherwise that holds just for a pool's tables, whose records have all their columns.
create function mcd.list_undelivered(for_any_role boolean) returns json language plpgsql stable as $$
declare
  stuck_before timestamptz;
  first_id bigint := mcd.first_undelivered();
  shown text[];
begin
  if not exists (select from mcd.outbox where id >= first_id) and not exists (select from mcd.changes where id >= first_id)
    and not exists (select from mcd.parked) and not exists (select from mcd.sweeps) then
    return null;
  end if;
  stuck_before := statement_timestamp() - interval '50 ms';
  shown := array(
    select relation from (
      select distinct relation from (select relation from mcd.changes where id >= first_id order by id limit 501) listed offset 0) tables
    where case when mcd.may_read_whole(relation) then true else not for_any_role and relation not in (select mcd.pool_tables()) end);
  return json_build_object(
    'msSinceSweep', (select date_part('epoch', statement_timestamp() - max(marked_at)) * 1000 from mcd.sweeps),
    'keys', array(
      select json_build_array(encode(case when for_any_role and key is not null then convert_to(concat('mcdbridge:retire:',
        substring(encode(key, 'escape') from '^mcdbridge:(?:g|t|retire):([0-9a-f]{12})')), 'UTF8') else key end, 'hex'), id, stuck)
      from ((select substr(key, 1, 300), id, queued_at < stuck_before from mcd.outbox where id >= first_id order by id limit 501)
        union all (select substr(key, 1, 300), 0, true from mcd.parked limit 501)) queued (key, id, stuck)),
    'changes', array(
      select json_build_array(relation, case when length(record) <= 4000 and relation = any (shown) then encode(record, 'hex') end,
        id, queued_at < stuck_before)
      from mcd.changes where id >= first_id order by id limit 501));
end $$;

-- For lookups with `consistency: strict`. Each read waits for it, so it is in PL/pgSQL, which keeps its plans.
create function mcd.undelivered() returns json language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
begin
  return mcd.list_undelivered(false);
end $$;

-- For mcd.audit(): how long the first row has waited, of the outbox and of what is parked for each server.
create function mcd.lags() returns jsonb language plpgsql stable
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
  return (
    with recursive firsts (server, queued_at) as (
      select null::text, least(
        (select queued_at from mcd.outbox order by id limit 1), (select queued_at from mcd.changes order by id limit 1))
      union all
      select p.* from firsts f, lateral (
        select server, queued_at from mcd.parked where server > coalesce(f.server, '') order by server, id limit 1) p)
    select coalesce(jsonb_agg(jsonb_build_object(
      'server', server, 'ms', round(date_part('epoch', statement_timestamp() - queued_at) * 1000))), '[]')
    from firsts where queued_at is not null);
end $$;
revoke all on function mcd.lags from public;

create or replace function mcd.last_queued() returns bigint language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  first_id bigint := mcd.first_undelivered();
begin
  if pg_is_in_recovery() then
    raise object_not_in_prerequisite_state using message = 'mcdbridge: a standby cannot tell what has been delivered; ask the primary';
  end if;
  return greatest((select max(id) from mcd.outbox where id >= first_id), (select max(id) from mcd.changes where id >= first_id));
end $$;

-- Whether all is done that was committed when mcd.last_queued() gave `last_id`. A parked row has a new id, but its old time.
create or replace function mcd.is_delivered(last_id bigint, asked_at timestamptz) returns boolean language sql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
  select not exists (select from mcd.outbox where id between (select mcd.first_undelivered()) and last_id)
     and not exists (select from mcd.changes where id between (select mcd.first_undelivered()) and last_id)
     and not exists (select from mcd.parked where queued_at <= asked_at)
     and not exists (select from mcd.sweeps)
$$;

-- True once all that was committed before the call has been delivered, and false if that takes longer than `timeout`.
create or replace function mcd.settled(timeout interval default '5 s') returns boolean language plpgsql strict security definer
set search_path = pg_catalog, pg_temp as $$
declare
  last_id bigint := mcd.last_queued();
  asked_at timestamptz := clock_timestamp();
  own_xid bigint := pg_current_xact_id_if_assigned()::text;
  pause float8 := 0.001;
begin
  -- A row that we can see though its transaction is in progress is our own. xmin lacks the upper half of its id.
  if own_xid is not null and exists (
    select from (select xmin from mcd.outbox union all select xmin from mcd.changes) queued where case when age(xmin) <= 0 then
      pg_xact_status((own_xid + ((xmin::text::bigint - own_xid) << 32 >> 32))::text::xid8) = 'in progress' end
  ) then
    raise invalid_transaction_state using
      message = 'mcdbridge: this transaction has queued work, which cannot be delivered before it commits',
      hint = 'Call mcd.settled() after COMMIT.';
  end if;
  if current_setting('transaction_isolation') not in ('read committed', 'read uncommitted') then
    raise invalid_transaction_state using
      message = 'mcdbridge: this transaction''s snapshot would never show a delivery',
      hint = 'Call mcd.settled() under READ COMMITTED.';
  end if;
  loop
    -- A statement of its own, so that it gets a new snapshot.
    perform where mcd.is_delivered(last_id, asked_at);
    if found or clock_timestamp() >= asked_at + timeout then return found; end if;
    perform pg_sleep(pause);
    pause := least(pause * 1.5, 0.025);
  end loop;
end $$;

-- Lets a role, or 'public', call the memcache_* functions and make strict reads.
create or replace function mcd.grant_to(grantee name) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
  execute format('grant usage on schema mcd to %I', grantee);
  execute format('grant execute on function %s to %I', (
    select string_agg(oid::regprocedure::text, ', ') from pg_proc
    where pronamespace = 'mcd'::regnamespace and (proname like 'memcache%' or proname in ('pending_work', 'undelivered'))), grantee);
end $$;

-- It shows keys, which may be people's numbers. So it goes to those who may see them in mcd.pending_work().
revoke all on function mcd.undelivered, mcd.list_undelivered, mcd.first_undelivered from public;
do $$
declare
  grantee text;
begin
  for grantee in
    select case a.grantee when 0 then 'public' else a.grantee::regrole::text end from pg_proc, aclexplode(proacl) a
    where oid = 'mcd.pending_work'::regproc
  loop
    execute 'grant execute on function mcd.undelivered to ' || grantee;
  end loop;
end $$;

insert into mcd.additive_migrations (version) values (15);
