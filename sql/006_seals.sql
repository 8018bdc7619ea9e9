-- Notices the migrations, failovers and restores that fire no trigger.
-- To apply by hand: psql --single-transaction -f 006_seals.sql

-- `install` seals each watched table and each lookup: it records the facts of the catalog that their truth rests on.
-- Once one of those has changed, readers pass the keys over until the next `install`.
create table mcd.seals (
  subject text primary key,   -- 'table public.routes' or 'lookup did:{}'
  patterns text[] not null,
  definitions text[] not null, -- Digests of the config that it was made for.
  -- What the active invalidator has seen change. It stays, even if the change is undone.
  broken text
);

create table mcd.sealed_facts (
  subject text references mcd.seals on delete cascade,
  object text,
  topic text,
  item text,
  state text not null,
  primary key (subject, object, topic, item)
);

-- An object is the qualified name of a table or a view, or that of a function with "()". This takes no lock on it.
-- A row's xmin changes whenever the row does, so it shows a change that has been undone since.
create function mcd.facts(object text) returns table (topic text, item text, state text) language plpgsql stable
set search_path = pg_catalog, pg_temp as $$
declare
  names name[] := parse_ident(object, false);
  home oid := (select oid from pg_namespace where nspname = names[1]);
  class pg_class;
  family oid[];
begin
  if object like '%()' then
    return query select 'definition', '', md5(string_agg((to_jsonb(p) - 'proacl' - 'proowner')::text, '' order by oid))
      from pg_proc p where proname = names[2] and pronamespace = home having count(*) > 0;
    return;
  end if;
  select * into class from pg_class where relname = names[2] and relnamespace = home;
  if not found then return; end if;
  family := array(
    with recursive family (oid) as (select class.oid union select inhrelid from pg_inherits join family on inhparent = oid)
    select oid from family order by 1);
  return query
    -- Unlike the table's own row, that of its type changes only with its name, schema or owner.
    select 'identity', '', class.oid || ' ' || xmin from pg_type where oid = class.reltype
    union all select 'definition', '', md5(ev_action) from pg_rewrite where ev_class = class.oid and ev_type = '1'
    union all select 'policies', '', concat(class.relrowsecurity, class.relforcerowsecurity, md5(string_agg(p::text, '' order by oid)))
      from pg_policy p where polrelid = class.oid
    union all select 'partitions', '', md5(coalesce(string_agg(inhrelid || ' ' || xmin, ' ' order by inhrelid, inhparent), ''))
      from pg_inherits where inhrelid = any (family)
    union all select 'files', '', md5(string_agg(relfilenode::text, ' ' order by oid)) from pg_class where oid = any (family)
    -- A crash empties an unlogged table.
    union all select 'crashes', '', case when bool_or(relpersistence = 'u') then date_part('epoch', pg_postmaster_start_time())::text else '' end
      from pg_class where oid = any (family)
    union all select 'triggers ' || substring(tgname from 5 for 8), tgrelid || ' ' || tgname, concat_ws(' ', t.xmin, p.oid, prosecdef, md5(prosrc))
      from pg_trigger t join pg_proc p on p.oid = tgfoid where tgrelid = any (family) and pronamespace = 'mcd'::regnamespace
    union all select 'columns', '', string_agg(attnum::text, ' ' order by attnum)
      from pg_attribute where attrelid = class.oid and attnum > 0 and not attisdropped having count(*) > 0
    union all select f.* from pg_attribute a left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum),
      lateral (
        values ('column ' || attname, '', concat_ws(' ', attnum, atttypid, attcollation, case when attgenerated <> '' then md5(adbin) end)),
               ('key column ' || attname, '', a.xmin || ' ' || atttypid::regtype),
               -- ALTER TYPE makes a default anew. VACUUM FULL does not, but may touch the column's own row.
               ('rewrite', attnum::text, coalesce('default ' || d.oid, a.xmin::text))
        union all select 'column ' || attname, oid::text, enumlabel::text from pg_enum
          where enumtypid in (select unnest(array[t.oid, typbasetype, typelem]) from pg_type t where t.oid = atttypid)
      ) f
      where attrelid = class.oid and attnum > 0 and not attisdropped;
end $$;

-- The sealed facts that no longer hold. New files alone are a TRUNCATE or a VACUUM FULL, and a column's new version alone
-- is something like a new default. Only the two together are a rewrite, which may have changed any value.
create function mcd.changed_facts() returns table (subject text, object text, topic text, state text, harmless boolean)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with now as materialized (
    select object, f.* from (select distinct object from mcd.sealed_facts) sealed, mcd.facts(object) f)
  select subject, object, topic, now.state, topic in ('files', 'rewrite') and not (
           bool_or(topic = 'files') over table_ and bool_or(topic = 'rewrite' and now.state is not null) over table_)
  from mcd.sealed_facts sealed left join now using (object, topic, item)
  where sealed.state is distinct from now.state
  window table_ as (partition by subject, object)
$$;

create function mcd.broken_seals() returns table (subject text, cause text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select subject, coalesce(broken, changed.cause) from mcd.seals left join (
    select distinct on (subject) subject, case
      when topic = 'identity' and state is null then object || ' is gone, or has another name'
      when topic = 'identity' then object || ' has been replaced, renamed or given to another owner'
      when topic = 'definition' then object || ' has been redefined'
      when topic = 'partitions' then format('a partition or child of %s has come or gone', object)
      when topic = 'crashes' then object || ' is unlogged, and PostgreSQL has restarted'
      when topic like 'triggers %' then format('a trigger on %s has been disabled, dropped or changed', object)
      when topic in ('files', 'rewrite') then object || ' has been rewritten'
      else format('%s of %s changed', regexp_replace(topic, '^key ', ''), object) end as cause
    from mcd.changed_facts() where not harmless order by subject, topic <> 'identity', topic <> 'partitions', topic
  ) changed using (subject)
  where broken is not null or changed.cause is not null
$$;

-- `topics` has the topics to record for each object. `column *` stands for that of every column.
create function mcd.seal(subject text, patterns text[], definitions text[], topics jsonb) returns void
language sql set search_path = pg_catalog, pg_temp as $$
  delete from mcd.seals where subject = $1;
  insert into mcd.seals values ($1, $2, $3);
  insert into mcd.sealed_facts select $1, key, f.* from jsonb_each($4), mcd.facts(key) f 
    where value ? f.topic or value ? 'column *' and f.topic like 'column %';
$$;

-- For the active invalidator. It takes harmless changes into the seals, so that two of them never add up to a rewrite.
create function mcd.inspect_seals() returns void language sql
set search_path = pg_catalog, pg_temp set enable_seqscan = on set enable_hashjoin = on as $$
  with changed as materialized (select * from mcd.changed_facts()),
  latched as (
    update mcd.seals s set broken = cause from mcd.broken_seals() b
    where b.subject = s.subject and broken is null and exists (select from changed where not harmless))
  update mcd.sealed_facts sealed set state = f.state
  from (select distinct subject, object, topic from changed where harmless) c, mcd.facts(c.object) f
  where (sealed.subject, sealed.object, sealed.topic, sealed.item) = (c.subject, c.object, c.topic, f.item)
    and f.topic = c.topic and sealed.state <> f.state;
  -- Columns and enum labels that have been added.
  with now as materialized (select object, f.* from (select distinct object from mcd.sealed_facts) sealed, mcd.facts(object) f)
  insert into mcd.sealed_facts
  select subject, now.* from (select distinct subject, object, topic from mcd.sealed_facts) topics join now using (object, topic)
  where topic not like 'triggers %' and not exists (
    select from mcd.sealed_facts known where (known.subject, known.object, known.topic, known.item) = (topics.subject, now.object, now.topic, now.item));
$$;

-- It changes when a standby is promoted, and when the database is restored or copied. The active invalidator then sweeps.
create function mcd.current_history() returns text language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  cluster bigint := 0;
begin
  if has_function_privilege('pg_control_system()', 'execute') then
    cluster := (pg_control_system()).system_identifier;
  end if;
  return concat_ws(' ', cluster, (select oid from pg_database where datname = current_database()),
    'mcd.seals'::regclass::oid, left(pg_walfile_name(pg_current_wal_lsn()), 8));
end $$;

create table mcd.history (
  only_row boolean primary key default true check (only_row),
  history text not null
);

-- The active invalidator writes this to the server every second; src/trust/stamps.ts says why.
alter table mcd.servers add stamp text;

create function mcd.audit_database() returns jsonb language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set jit = off set lock_timeout = '1 s' as $$
begin
  if pg_is_in_recovery() then return '{"standby": true}'; end if;
  return jsonb_build_object(
    'history', mcd.current_history(),
    'sweptHistory', (select history from mcd.history),
    'seals', array(select to_jsonb(s) from (
      select seals.*, cause from mcd.seals left join mcd.broken_seals() using (subject)) s),
    'partitions', (
      with recursive family (parent, child) as (
        select inhparent, inhrelid from pg_inherits where inhparent in (
          select split_part(state, ' ', 1)::oid from mcd.sealed_facts where topic = 'identity')
        union select inhparent, inhrelid from pg_inherits join family on inhparent = child)
      select jsonb_build_object('parents', array_agg(distinct parent::int8), 'sum', sum(child::int8)::text) from family));
end $$;

revoke all on function mcd.facts, mcd.changed_facts, mcd.broken_seals, mcd.seal, mcd.inspect_seals, mcd.current_history from public;
grant execute on function mcd.audit_database() to public;

insert into mcd.compatible_migrations (version) values (6);
