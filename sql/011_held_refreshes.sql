-- A refresh that a node keeps refusing is held, with a due_at of infinity, until a commit or the operator releases it.
-- To apply by hand: psql --single-transaction -f 011_held_refreshes.sql

-- How often the node has refused it since it was last queued.
alter table mcd.refreshes add refusals integer not null default 0;

-- While an object keeps changing it is put off, for up to 3 s, so that a burst of commits costs few reloads.
-- A change to any object may be what mends a refused refresh of everything, so that is queued again too.
create or replace function mcd.queue_refreshes(targets text[], objects bytea[]) returns void language sql
set search_path = pg_catalog, pg_temp as $$
  insert into mcd.refreshes as r (target, object)
  select id, object from unnest(targets, objects) queued (id, object) join mcd.refresh_targets using (id)
  union
  select target, object from mcd.refreshes where target in (select unnest(targets)) and object = '[]' and refusals > 0
  order by 1, 2
  on conflict (target, object) do update set version = excluded.version, refusals = 0,
    due_at = case when r.reason is null then least(now() + interval '200 ms', r.queued_at + interval '3 s')
                  when r.due_at = 'infinity' then now() + interval '200 ms'
                  else r.due_at end
$$;

-- Gives what these targets' nodes have refused a new set of tries.
create function mcd.retry_refreshes(targets text[]) returns void language sql
set search_path = pg_catalog, pg_temp as $$
  select mcd.queue_refreshes(array_agg(target), array_agg(object)) from mcd.refreshes where target = any (targets) and refused
$$;

revoke all on function mcd.retry_refreshes from public;

insert into mcd.additive_migrations (version) values (11);
