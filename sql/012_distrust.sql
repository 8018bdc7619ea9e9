-- One call that marks part of the cache as suspect.
-- To apply by hand: psql --single-transaction -f 012_distrust.sql

create type mcd.scope as enum (
  'patterns',  -- The keys that fit `patterns`. Lookups with watch: auto keep no value under those.
  'lookups',   -- The keys of all watches and lookups.
  'server',    -- All our keys, except those that a placement in `kept_by` has kept true.
  'flush'      -- All our keys, on a server that has refused a flush. The sweep waits for the operator.
);

-- Null in a row from an earlier release, which has not changed its server's epoch.
alter table mcd.sweeps add scope mcd.scope;

-- Readers pass the keys over until the active invalidator has swept them. Values with watch: auto wait for no sweep,
-- since their server gets a new epoch here. With no `server` it concerns all, and the invalidator calls it again for each.
create function mcd.distrust(
  scope mcd.scope, reason text, server text = null, placements integer[] = null,
  patterns text[] = null, kept_by jsonb = '[]', not_before timestamptz = now()
) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
#variable_conflict use_variable
begin
  if scope in ('patterns', 'lookups') then kept_by := null; end if;
  if server is null then
    insert into mcd.sweeps (scope, reason, patterns, not_before) values (scope, reason, patterns, not_before);
    return;
  end if;

  placements := array(
    select s.placement from mcd.servers s where s.server = server and (placements is null or s.placement = any (placements)));
  -- Even if a sweep is waiting already, since values with watch: auto have been cached in the meantime.
  update mcd.servers s set epoch = gen_random_uuid()
  where s.server = server and s.placement = any (placements) and scope <> 'patterns';
  if scope = 'flush' then
    placements := array(
      select unnest(placements) except select w.placement from mcd.sweeps w where w.server = server and w.not_before = 'infinity');
    not_before := 'infinity';
  elsif scope = 'server' and kept_by = '[]' then
    -- The new row stands for these, so a server that stays down does not pile them up.
    delete from mcd.sweeps w
    where w.server = server and w.placement = any (placements) and w.kept_by is not null and w.not_before <> 'infinity';
  end if;
  insert into mcd.sweeps (scope, reason, placement, server, patterns, kept_by, not_before)
  select scope, reason, placement, server, patterns, kept_by, not_before from unnest(placements) placement;
end $$;

-- Has the keys of all watches and lookups deleted from every server. Also lets the sweeps go that wait for the operator.
create or replace function mcd.sweep() returns void language sql set search_path = pg_catalog, pg_temp as $$
  update mcd.sweeps set not_before = now() where not_before = 'infinity';
  select mcd.distrust('lookups', 'a sweep was asked for');
$$;

revoke all on function mcd.distrust from public;

insert into mcd.additive_migrations (version) values (12);
