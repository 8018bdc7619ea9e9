-- Invalidators that own nothing, and calls of memcache_* that find no outbox.
-- To apply by hand: psql --single-transaction -f 016_invalidators.sql

-- Lets a role run an invalidator and make strict reads. It may not write mcd.catalogue or mcd.rules, whose queries other
-- roles run, nor read mcd.link. `install` repeats the call after each migration.
create function mcd.grant_invalidator(grantee name) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
  execute format('
    grant usage on schema mcd to %1$I;
    grant select on mcd.migrations, mcd.compatible_migrations, mcd.additive_migrations, mcd.backlog,
      mcd.catalogue, mcd.listings, mcd.learnt, mcd.seals, mcd.sealed_facts, mcd.inspected to %1$I;
    grant insert (subject, patterns, definitions) on mcd.seals to %1$I;
    grant update on mcd.delivered_below to %1$I;
    grant select, delete on mcd.outbox, mcd.changes to %1$I;
    grant select, insert, update, delete on mcd.parked, mcd.placements, mcd.servers, mcd.sweeps, mcd.history,
      mcd.refresh_nodes, mcd.refresh_targets, mcd.refreshes to %1$I;
    grant execute on function %2$s to %1$I', grantee, (
      select string_agg(oid::regprocedure::text, ', ') from pg_proc where pronamespace = 'mcd'::regnamespace and proname in (
        'distrust', 'sweep', 'current_history', 'timeline', 'inspect_seals', 'end_waits', 'undelivered', 'pending_work',
        'broken_seals', 'object_versions', 'compare_facts', 'facts', 'catalog_versions', 'shared_version', 'signature', 'record_checks',
        'add_refresh_target', 'queue_refreshes', 'refresh_all', 'retry_refreshes')));
end $$;

create or replace function mcd.enqueue(op mcd.operation, key bytea, value bytea, expires_at timestamptz)
returns boolean language plpgsql as $$
begin
  -- The caller may be a trigger, whose write must go ahead. This block writes nothing, so it uses up no subtransaction id.
  begin
    perform 'mcd.outbox_id_seq'::regclass from mcd.outbox where false;
  exception when undefined_table then
    raise warning 'mcdbridge: nothing was queued, because mcd.outbox has been dropped; run "mcdbridge install"';
    return false;
  end;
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
  perform set_config('mcd.has_queued', '1', false);
  -- NOTIFY serializes commits across the cluster, so it is sent only while the invalidator sleeps, which it
  -- shows by holding this lock. While we hold the lock instead, it cannot fall asleep.
  if not pg_try_advisory_xact_lock_shared(1835230208, 2) then
    perform pg_notify('mcd_outbox', '');
  end if;
  return true;
end $$;

revoke all on function mcd.grant_invalidator from public;

insert into mcd.additive_migrations (version) values (16);
