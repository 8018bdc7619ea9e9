-- Lets a reader find out whether committed work is still on its way to memcached.
-- To apply by hand: psql --single-transaction -f 008_read_your_writes.sql

-- These read the outbox by its index, since the table may be all dead rows.

-- For lookups with `consistency: strict`. Null if there is none; adapters/postgres/deliveries.ts reads it.
create function mcd.pending_work() returns json language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
  if not exists (select from mcd.outbox) and not exists (select from mcd.parked) and not exists (select from mcd.sweeps) then
    return null;
  end if;
  return json_build_object('sweeping', exists (select from mcd.sweeps), 'rows', array(
    (select json_build_array(encode(substr(key, 1, 300), 'hex'), id, queued_at < statement_timestamp() - interval '50 ms')
     from mcd.outbox order by id limit 501)
    union all
    (select json_build_array(encode(substr(key, 1, 300), 'hex'), 0, true) from mcd.parked limit 501)));
end $$;

create function mcd.last_queued() returns bigint language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
begin
  if pg_is_in_recovery() then
    raise object_not_in_prerequisite_state using message = 'mcdbridge: a standby cannot tell what has been delivered; ask the primary';
  end if;
  return (select max(id) from mcd.outbox);
end $$;

-- Whether all is done that was committed when mcd.last_queued() gave `last_id`. A parked row has a new id, but its old time.
create function mcd.is_delivered(last_id bigint, asked_at timestamptz) returns boolean language sql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
  select not exists (select from mcd.outbox where id <= last_id)
     and not exists (select from mcd.parked where queued_at <= asked_at)
     and not exists (select from mcd.sweeps)
$$;

-- True once all that was committed before the call has been delivered, and false if that takes longer than `timeout`.
create function mcd.settled(timeout interval default '5 s') returns boolean language plpgsql strict security definer
set search_path = pg_catalog, pg_temp as $$
declare
  last_id bigint := mcd.last_queued();
  asked_at timestamptz := clock_timestamp();
  own_xid bigint := pg_current_xact_id_if_assigned()::text;
  pause float8 := 0.001;
begin
  -- A row that we can see though its transaction is in progress is our own. xmin lacks the upper half of its id.
  if own_xid is not null and exists (
    select from mcd.outbox where case when age(xmin) <= 0 then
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

-- What goes before a request on the SQL link, so that the daemon holds it until this session's own work is delivered.
-- The sequence remembers the session's last row. Asking it is slow where there is none, so whatever queues a row also
-- sets mcd.has_queued, and this is called only then.
create function mcd.after_own_work(timeout interval) returns text language plpgsql as $$
begin
  return format('after %s %s %s ', currval('mcd.outbox_id_seq'), pg_current_xact_id_if_assigned() is null,
    round(date_part('epoch', timeout) * 1000));
exception when object_not_in_prerequisite_state then
  return '';
end $$;

-- mcd.call is edited, not replaced, so that it keeps the schema of dblink that set_link() has put in.
-- A daemon of an earlier release does not know `after`, and is asked again without.
do $$
begin
  execute replace(pg_get_functiondef('mcd.enqueue'::regproc),
    '  -- NOTIFY serializes', E'  perform set_config(''mcd.has_queued'', ''1'', false);\n  -- NOTIFY serializes');
  execute replace(replace(replace(pg_get_functiondef('mcd.call'::regproc),
    '  problem text;', E'  problem text;\n  plain_request text := request;'),
    '  -- Anyone in this session',
    E'  if request like ''!%'' then request := substr(request, 2);\n'
    '  elsif current_setting(''mcd.has_queued'', true) = ''1'' then request := mcd.after_own_work(link.timeout) || request;\n'
    '  end if;\n  -- Anyone in this session'),
    '  if problem is not null then',
    E'  if problem like ''the daemon does not know%'' and substr(request, 66) like ''after %'' then\n'
    '    return mcd.call(''!'' || plain_request);\n  end if;\n  if problem is not null then');
end $$;

create or replace function mcd.grant_to(grantee name) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
  execute format('grant usage on schema mcd to %I', grantee);
  execute format('grant execute on function %s to %I', (
    select string_agg(oid::regprocedure::text, ', ') from pg_proc
    where pronamespace = 'mcd'::regnamespace and (proname like 'memcache%' or proname = 'pending_work')), grantee);
end $$;

-- It shows keys, which may be people's numbers.
revoke all on function mcd.pending_work, mcd.after_own_work from public;
grant execute on function mcd.last_queued, mcd.is_delivered, mcd.settled to public;

insert into mcd.compatible_migrations (version) values (8);
