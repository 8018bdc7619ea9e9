-- The outbox, and the functions that queue work in it.
-- To apply by hand: psql --single-transaction -f 001_outbox.sql

-- An administrator may have made the schema for a role that cannot create one.
do $$ begin
  if to_regnamespace('mcd') is null then create schema mcd; end if;
end $$;

create table mcd.migrations (
  version integer primary key,
  applied_at timestamptz not null default now()
);

-- Delivery is at least once, so only operations that are safe to repeat belong here.
create type mcd.operation as enum ('delete', 'set', 'add', 'replace', 'flush');

-- Written inside the writer's transaction. A row is removed once memcached has answered for it.
create table mcd.outbox (
  id bigint generated always as identity primary key,
  op mcd.operation not null default 'delete',
  key bytea,               -- UTF-8, without the namespace; null for a flush
  value bytea,
  expires_at timestamptz,  -- null takes cache.defaultTtl
  queued_at timestamptz not null default statement_timestamp()
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, autovacuum_vacuum_cost_delay = 0);

-- Work for a server that does not answer. The invalidator moves it here, out of the other servers' way.
create table mcd.parked (
  server text not null,
  id bigint generated always as identity,
  op mcd.operation not null,
  key bytea,
  value bytea,
  expires_at timestamptz,
  queued_at timestamptz not null,
  primary key (server, id)
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, autovacuum_vacuum_cost_delay = 0);

create view mcd.backlog as
  select null as waiting_for, op, encode(key, 'escape') as key, queued_at from mcd.outbox
  union all
  select server, op, encode(key, 'escape'), queued_at from mcd.parked;

-- Every other client spells keys and values in UTF-8, whatever this database's encoding is.
-- Bytes that have no UTF-8 form pass as they are, because they must not fail a write.
create function mcd.utf8(text) returns bytea language plpgsql stable strict
set search_path = pg_catalog, pg_temp as $$
begin
  if getdatabaseencoding() in ('UTF8', 'SQL_ASCII') then
    return convert_to($1, getdatabaseencoding());
  end if;
  begin
    return convert_to($1, 'UTF8');
  exception when untranslatable_character or character_not_in_repertoire then
    return convert_to($1, getdatabaseencoding());
  end;
end $$;

-- As in pgmemcache, an interval of zero never expires, and neither does the moment that is zero to memcached.
create function mcd.expiry(interval) returns timestamptz language sql strict as $$
  select case when $1 = interval '0' or $1 > interval '1000 years' then timestamptz 'infinity'
              else clock_timestamp() + make_interval(secs => extract(epoch from $1)) end
$$;

create function mcd.expiry(timestamptz) returns timestamptz language sql strict as $$
  select case when $1 = timestamptz 'epoch' then timestamptz 'infinity' else $1 end
$$;

create function mcd.enqueue(op mcd.operation, key bytea, value bytea, expires_at timestamptz)
returns boolean language plpgsql as $$
begin
  -- The invalidator waits for a missing id until all older transactions have ended,
  -- so this one needs its transaction id before it draws a row id.
  perform pg_current_xact_id();
  if octet_length(value) > 32 * 1024 * 1024 then
    raise warning 'mcdbridge: a value of % bytes is over the limit of 32 MB; its key is deleted instead',
      octet_length(value);
    op := 'delete';
    value := null;
  end if;
  insert into mcd.outbox (op, key, value, expires_at) values (op, key, value, expires_at);
  -- NOTIFY serializes commits across the cluster, so it is sent only while the invalidator sleeps, which it
  -- shows by holding this lock. While we hold the lock instead, it cannot fall asleep.
  if not pg_try_advisory_xact_lock_shared(1835230208, 2) then
    perform pg_notify('mcd_outbox', '');
  end if;
  return true;
end $$;

create function mcd.write(op mcd.operation, key bytea, value bytea = null, expires_at timestamptz = null)
returns boolean language plpgsql as $$
begin
  if key = '' then
    raise invalid_parameter_value using message = 'mcdbridge: key cannot be an empty string';
  end if;
  return mcd.enqueue(op, key, value, expires_at);
end $$;

-- pgmemcache's signatures. They run as the schema's owner, so EXECUTE on one of them is all that a role needs,
-- and the helpers above, which run as their caller, are of no use to anyone else.

create function mcd.memcache_delete(key text) returns boolean
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.write('delete', mcd.utf8(key)); end $$;

-- memcached has dropped the hold timer.
create function mcd.memcache_delete(key text, hold interval) returns boolean
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.write('delete', mcd.utf8(key)); end $$;

create function mcd.memcache_flush_all() returns boolean
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.write('flush', null); end $$;

create function mcd.memcache_set(key bytea, val text) returns boolean
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.write('set', key, mcd.utf8(val)); end $$;

create function mcd.memcache_set(key text, val bytea) returns boolean
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.write('set', mcd.utf8(key), val); end $$;

-- memcache_set, memcache_add and memcache_replace (key text, val text [, expire interval | timestamptz])
do $$
declare
  op text;
  form record;
begin
  foreach op in array array['set', 'add', 'replace'] loop
    for form in
      values ('', 'null'), (', expire interval', 'mcd.expiry(expire)'), (', expire timestamptz', 'mcd.expiry(expire)')
    loop
      execute format(
        'create function mcd.memcache_%1$s(key text, val text%2$s) returns boolean
         language plpgsql strict security definer set search_path = pg_catalog, pg_temp
         as $body$ begin return mcd.write(%1$L, mcd.utf8(key), mcd.utf8(val), %3$s); end $body$',
        op, form.column1, form.column2);
    end loop;
  end loop;
end $$;

-- Lets a role, or 'public', call the memcache_* functions, and nothing else here.
create function mcd.grant_to(grantee name) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
  execute format('grant usage on schema mcd to %I', grantee);
  execute format('grant execute on function %s to %I', (
    select string_agg(oid::regprocedure::text, ', ') from pg_proc
    where pronamespace = 'mcd'::regnamespace and proname like 'memcache%'), grantee);
end $$;

-- For the generated trigger functions. Whoever may execute one can attach it to a table whose columns have casts of
-- their own making, and so run any code as its owner.
create function mcd.make_private(func regprocedure) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
  execute format('revoke all on function %s from %s cascade', func, concat_ws(', ', 'public', (
    select string_agg(grantee::regrole::text, ', ') from pg_proc, aclexplode(proacl)
    where oid = func and grantee not in (0, proowner))));
end $$;

revoke all on all functions in schema mcd from public;

insert into mcd.migrations (version) values (1);
