-- An audit that looks only at the objects that have changed.
-- To apply by hand: psql --single-transaction -f 013_audit.sql

-- Each sealed object, with the version at which its facts were last compared with the seals.
create table mcd.inspected (
  object text primary key,
  schema name not null generated always as ((parse_ident(object, false))[1]) stored,
  name name not null generated always as ((parse_ident(object, false))[2]) stored,
  version text
);

insert into mcd.inspected (object) select distinct object from mcd.sealed_facts;

-- A version adds up the xmin of each catalog row that mcd.facts reads for the object. So it changes with any of them,
-- and takes a small part of the time. Each is hashed, or one new row could make up for two old ones that are gone.
-- `parents` are the tables of its family that have partitions or children.
create function mcd.object_versions() returns table (object text, version text, changed boolean, parents oid[])
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off as $$
declare
  -- Schemas are here since the facts have the qualified names of types.
  shared text := concat_ws(' ', date_part('epoch', pg_postmaster_start_time()), (select sum(hashtext(xmin::text)) from (
    select xmin from pg_enum union all select xmin from pg_namespace where nspname !~ '^pg_') everywhere));
begin
  return query with versions as materialized (
    select i.object, i.version as inspected, family.parents, md5(concat(shared, ' ', c.oid, ' ', family.xmins, ' ',
      case when c.oid is null then (select sum(hashtext(xmin::text)) from pg_proc where proname = i.name and pronamespace = n.oid)
      else (select sum(hashtext(xmin::text)) from (
        -- Its own row type, and that of any relation that could hide it.
        select xmin from pg_type where typname = c.relname and not pg_is_other_temp_schema(typnamespace)
        union all select xmin from pg_type where oid = c.reltype
        union all select xmin from pg_attribute where attrelid = c.oid and attnum > 0
        union all select t.xmin from pg_attribute join pg_type t on t.oid = atttypid
          where attrelid = c.oid and attnum > 0 and atttypid >= 16384  -- Not built in.
        union all select xmin from pg_attrdef where adrelid = c.oid
        union all select xmin from pg_rewrite where c.relhasrules and ev_class = c.oid
        union all select xmin from pg_policy where polrelid = c.oid) own) end)) as now
    from mcd.inspected i
    left join pg_namespace n on nspname = i.schema
    left join pg_class c on relname = i.name and relnamespace = n.oid and i.object not like '%()',
    lateral (
      with recursive members (oid, parent) as (
        select c.oid, null::oid union all select inhrelid, inhparent from members join pg_inherits on inhparent = oid)
      select array_agg(distinct parent) filter (where parent is not null) as parents,
        sum((select sum(hashtext(xmin::text)) from (
          select xmin from pg_class where oid = m.oid
          union all select xmin from pg_inherits where inhrelid = m.oid
          union all select unnest(array[t.xmin, p.xmin]) from pg_trigger t join pg_proc p on p.oid = tgfoid
            where tgrelid = m.oid) member)) as xmins
      from members m) family)
  select v.object, now, inspected is distinct from now, v.parents from versions v;
end $$;

-- How the facts of these objects differ from the sealed ones. New files alone are a TRUNCATE or a VACUUM FULL, and a
-- column's new version alone is something like a new default. Only the two together are a rewrite, which may have
-- changed any value. A column or an enum label that has been added is harmless too.
create function mcd.compare_facts(objects text[])
returns table (subject text, object text, topic text, item text, state text, harmless boolean, cause text)
language sql stable set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan
set enable_seqscan = on set enable_hashjoin = on as $$
  with sealed as materialized (select f.* from mcd.sealed_facts f join unnest(objects) object using (object)),
  now as materialized (
    select subject, object, f.* from unnest(objects) object cross join mcd.facts(object) f
    join (select distinct subject, object, topic from sealed) topics using (object, topic))
  select subject, object, topic, item, now.state,
    sealed.state is null or topic in ('files', 'rewrite') and not (
      bool_or(topic = 'files') over table_
      and bool_or(topic = 'rewrite' and now.state is not null and sealed.state is not null) over table_),
    case
      when topic = 'identity' and now.state is null then object || ' is gone, or has another name'
      when topic = 'identity' then object || ' has been replaced, renamed or given to another owner'
      when topic = 'definition' then object || ' has been redefined'
      when topic = 'partitions' then format('a partition or child of %s has come or gone', object)
      when topic = 'crashes' then object || ' is unlogged, and PostgreSQL has restarted'
      when topic like 'triggers %' then format('a trigger on %s has been disabled, dropped or changed', object)
      when topic in ('files', 'rewrite') then object || ' has been rewritten'
      else format('%s of %s changed', regexp_replace(topic, '^key ', ''), object) end
  from sealed full join now using (subject, object, topic, item)
  where sealed.state is distinct from now.state and not (sealed.state is null and topic like 'triggers %')
  window table_ as (partition by subject, object)
$$;

-- Why each seal is broken: as it was recorded, or as these objects show now.
create function mcd.broken_seals(objects text[]) returns table (subject text, cause text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query select s.subject, broken from mcd.seals s where broken is not null;
  if objects is null then return; end if;
  return query select distinct on (f.subject) f.subject, f.cause from mcd.compare_facts(objects) f
  where not harmless and (select broken is null from mcd.seals s where s.subject = f.subject)
  order by f.subject, topic <> 'identity', topic <> 'partitions', topic;
end $$;

create or replace function mcd.broken_seals() returns table (subject text, cause text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select * from mcd.broken_seals((select array_agg(object) from mcd.object_versions() where changed))
$$;

create or replace function mcd.changed_facts() returns table (subject text, object text, topic text, state text, harmless boolean)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select subject, object, topic, state, harmless from mcd.compare_facts(array(select object from mcd.object_versions() where changed))
$$;

-- `topics` has the topics to record for each object. `column *` stands for that of every column.
create or replace function mcd.seal(subject text, patterns text[], definitions text[], topics jsonb) returns void
language sql set search_path = pg_catalog, pg_temp as $$
  delete from mcd.seals where subject = $1;
  insert into mcd.seals values ($1, $2, $3);
  insert into mcd.sealed_facts select $1, key, f.* from jsonb_each($4), mcd.facts(key) f
    where value ? f.topic or value ? 'column *' and f.topic like 'column %';
  insert into mcd.inspected (object) select jsonb_object_keys($4) on conflict (object) do update set version = null;
$$;

-- Records which seals are broken, so that they stay so if the change is undone. It takes harmless changes into the
-- seals, so that two of them never add up to a rewrite. While an `install` is under way, the seals are its to change.
create or replace function mcd.inspect_seals() returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
  objects text[];
  versions text[];
begin
  if not pg_try_advisory_xact_lock(1835230208, 0) then return; end if;
  select array_agg(object), array_agg(version) into objects, versions from mcd.object_versions() where changed;
  if objects is null then return; end if;
  -- One statement, and so one snapshot: a change that it takes for harmless is part of no rewrite that it has missed.
  with latched as (
    update mcd.seals s set broken = cause from mcd.broken_seals(objects) b where b.subject = s.subject and broken is null)
  insert into mcd.sealed_facts select subject, object, topic, item, state from mcd.compare_facts(objects)
  where harmless and state is not null on conflict (subject, object, topic, item) do update set state = excluded.state;
  update mcd.inspected i set version = v.version from unnest(objects, versions) v (object, version) where v.object = i.object;
  delete from mcd.inspected i where object = any (objects) and not exists (select from mcd.sealed_facts where object = i.object);
end $$;

create index on mcd.sealed_facts (object);

revoke all on function mcd.object_versions, mcd.compare_facts, mcd.broken_seals(text[]) from public;

insert into mcd.additive_migrations (version) values (13);
