-- Schema mcd as the migrations in sql/ leave it, dumped on PostgreSQL 15. It is for reading only.
-- To rewrite it: npx vitest run test/docs -u

CREATE SCHEMA mcd;

CREATE TYPE mcd.operation AS ENUM (
    'delete',
    'set',
    'add',
    'replace',
    'flush'
);

CREATE TYPE mcd.scope AS ENUM (
    'patterns',
    'lookups',
    'server',
    'flush'
);

CREATE FUNCTION mcd.add_refresh_target(id text, source text, node text, max_objects integer) RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
  insert into mcd.refresh_nodes (node) values ($3) on conflict do nothing;
  with added as (insert into mcd.refresh_targets values ($1, $2, $3, $4) on conflict do nothing returning id)
  insert into mcd.refreshes (target, object)
  select distinct added.id, object from added, mcd.refresh_targets t join mcd.refreshes on target = t.id where t.source = $2;
  update mcd.refresh_targets t set max_objects = $4 where t.id = $1 and t.max_objects <> $4;
$_$;

CREATE FUNCTION mcd.after_own_work(timeout interval) RETURNS text
    LANGUAGE plpgsql
    AS $$
begin
  return format('after %s %s %s ', currval('mcd.outbox_id_seq'), pg_current_xact_id_if_assigned() is null,
    round(date_part('epoch', timeout) * 1000));
exception when object_not_in_prerequisite_state then
  return '';
end $$;

CREATE FUNCTION mcd.as_text(value bytea) RETURNS text
    LANGUAGE plpgsql STRICT
    AS $$
begin
  return convert_from(value, case getdatabaseencoding() when 'SQL_ASCII' then 'SQL_ASCII' else 'UTF8' end);
exception when untranslatable_character or character_not_in_repertoire then
  raise warning 'mcdbridge: a value is not text in this database''s encoding; memcache_get_bytea can read it';
  return null;
end $$;

CREATE FUNCTION mcd.audit(known_seals text) RETURNS jsonb
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET lock_timeout TO '1 s'
    AS $$
declare
  objects record;
  versions jsonb;
  seals_version text;
begin
  if pg_is_in_recovery() then return '{"standby": true}'; end if;
  with now as materialized (select * from mcd.object_versions())
  select (select array_agg(object) from now where changed) as changed,
    (select coalesce(jsonb_object_agg(object, version), '{}') from now) as versions,
    (select array_agg(distinct parent::int8) from now, unnest(parents) parent) as parents into objects;
  versions := mcd.catalog_versions(objects.versions);
  seals_version := md5(concat((select string_agg(concat(epoch, digests is null), '' order by epoch) from mcd.seals), ' ',
    (select concat(count(*), ' ', max(serial)) from mcd.catalogue)));
  return jsonb_build_object(
    'at', date_part('epoch', statement_timestamp()) * 1000,
    'instance', (date_part('epoch', pg_postmaster_start_time()) * 1000)::int8,
    'history', mcd.current_history(),
    'sweptHistory', (select history from mcd.history),
    'uninspected', objects.changed is not null,
    'causes', (select coalesce(jsonb_object_agg(subject, cause), '{}') from mcd.broken_seals(objects.changed)),
    'sealsVersion', seals_version,
    'seals', case when seals_version <> known_seals then array(
      select to_jsonb(s) from (select subject, patterns, definitions, epoch, entry, digests from mcd.seals) s) end,
    'catalogue', case when seals_version <> known_seals then array(select entry - 'written' from mcd.catalogue order by serial) end,
    'unlisted', array(select entry from mcd.listings group by entry having not bool_or(listed)),
    'awaiting', array(select id from mcd.catalogue where awaits is not null and mcd.is_awaiting(entry, awaits)),
    'hasWaits', exists (select from mcd.catalogue where awaits is not null),
    'unchecked', (select coalesce(jsonb_object_agg(epoch, signature), '{}') from mcd.seals s, mcd.signature(uses, versions) signature
      where broken is null and checked is distinct from signature and s.entry in (select id from mcd.catalogue)),
    -- Changes whenever a name in some lookup may have come to mean something else, to any role.
    'namesVersion', (select md5(concat(versions - array(select object from mcd.inspected), sum(hashtext(part)))) from (
      select concat(setrole, setconfig) from pg_db_role_setting
        where setdatabase in (0, (select oid from pg_database where datname = current_database())) and setconfig::text ~ 'search_path'
      union all select concat(oid, relnamespace, relname, relrowsecurity, relforcerowsecurity, relowner) from pg_class
        where relname = any (array(select name from mcd.inspected)) and relpersistence <> 't') parts (part)),
    'oldLeader', coalesce((select bool_or(objid = 1) and not bool_or(objid = 3) from pg_locks
      where locktype = 'advisory' and granted and classid = 1835230208 and database = (select oid from pg_database where datname = current_database())
      group by pid having bool_or(objid = 1)), false),
    'lags', mcd.lags(),
    'partitions', (select jsonb_build_object('parents', objects.parents, 'sum', sum(inhrelid::int8)::text)
                   from pg_inherits where inhparent = any (objects.parents::oid[])),
    'placements', array(select to_jsonb(p) from (select id, rules, md5(rules::text) as digest, trusted, settings from mcd.placements) p),
    'servers', array(select to_jsonb(s) from mcd.servers s),
    'sweeps', array(select to_jsonb(s) from (
      select placement, server, scope, reason, patterns, not_before = 'infinity' as held from mcd.sweeps order by not_before desc) s));
end $$;

CREATE FUNCTION mcd.audit_database() RETURNS jsonb
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET lock_timeout TO '1 s'
    AS $$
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

CREATE FUNCTION mcd.audit_servers() RETURNS jsonb
    LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '1 s'
    AS $$
  select jsonb_build_object(
    'placements', array(select to_jsonb(p) from (select id, rules, md5(rules::text) as digest, trusted, settings from mcd.placements) p),
    'servers', array(select to_jsonb(s) from mcd.servers s),
    'sweeps', array(select to_jsonb(s) from (
      select placement, server, reason, patterns, not_before = 'infinity' as held from mcd.sweeps order by not_before desc) s))
$$;

CREATE FUNCTION mcd.broken_seals() RETURNS TABLE(subject text, cause text)
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  select * from mcd.broken_seals((select array_agg(object) from mcd.object_versions() where changed))
$$;

CREATE FUNCTION mcd.broken_seals(objects text[]) RETURNS TABLE(subject text, cause text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  return query select s.subject, broken from mcd.seals s where broken is not null;
  if objects is null then return; end if;
  return query select distinct on (f.subject) f.subject, f.cause from mcd.compare_facts(objects) f
  where not harmless and (select broken is null from mcd.seals s where s.subject = f.subject)
  order by f.subject, topic <> 'identity', topic <> 'partitions', topic;
end $$;

CREATE FUNCTION mcd.call(request text) RETURNS text
    LANGUAGE plpgsql
    SET debug_print_plan TO 'off'
    AS $$
declare
  link record;
  connected boolean;
  started timestamptz;
  result text;
  problem text;
  plain_request text := request;
begin
  select url, password, timeout into link from mcd.link;
  if not found then
    raise object_not_in_prerequisite_state using
      message = 'mcdbridge: this function needs the SQL link; set listen.sql and postgres.linkPassword, '
                'and run "mcdbridge install"';
  end if;
  if request like '!%' then request := substr(request, 2);
  elsif current_setting('mcd.has_queued', true) = '1' then request := mcd.after_own_work(link.timeout) || request;
  end if;
  -- Anyone in this session who may use dblink can use our open connection, so requests are signed.
  request := encode(sha256(link.password || sha256(convert_to(request, 'UTF8'))), 'hex') || ' ' || request;

  begin
    -- Looking for input finds a connection that the daemon has closed, before anything is sent on it.
    connected := ('mcdbridge' = any (public.dblink_get_connections())) is true;
    if connected then
      connected := public.dblink_is_busy('mcdbridge') = 0 and public.dblink_error_message('mcdbridge') = 'OK';
      if not connected then perform public.dblink_disconnect('mcdbridge'); end if;
    end if;
    if not connected then
      perform mcd.connect_link(link.timeout, format('%s&client_encoding=%s&password=%s',
        link.url, getdatabaseencoding(), regexp_replace(encode(link.password, 'hex'), '..', E'%\\&', 'g')));
    end if;

    -- dblink() itself would block with no deadline, and before PostgreSQL 17 could not be cancelled. So we poll:
    -- without a pause at first, since the shortest sleep takes several times as long as most answers.
    if public.dblink_send_query('mcdbridge', request) = 0 then
      raise 'the request could not be sent';
    end if;
    started := clock_timestamp();
    while public.dblink_is_busy('mcdbridge') = 1 loop
      continue when clock_timestamp() < started + interval '1 ms';
      if clock_timestamp() > started + link.timeout then
        raise 'no answer within %', link.timeout;
      end if;
      perform pg_sleep(0.001);
    end loop;
    -- The second call takes the end of the results, which frees the connection.
    select answer, warning into strict result, problem from rows from (
      public.dblink_get_result('mcdbridge') as (answer text, warning text),
      public.dblink_get_result('mcdbridge') as (nothing text));
  exception when query_canceled or others then
    declare
      detail text;
    begin
      get stacked diagnostics detail = pg_exception_detail;
      -- A late answer must not be taken for the next call's.
      if 'mcdbridge' = any (public.dblink_get_connections()) then
        perform public.dblink_disconnect('mcdbridge');
      end if;
      if sqlstate = '57014' then raise; end if;
      problem := 'cannot reach the daemon: ' || concat_ws(': ', sqlerrm, nullif(detail, ''));
    end;
  end;

  if problem like 'the daemon does not know%' and substr(request, 66) like 'after %' then
    return mcd.call('!' || plain_request);
  end if;
  if problem is not null then raise warning 'mcdbridge: %', problem; end if;
  return result;
end $$;

CREATE FUNCTION mcd.catalog_versions(relations jsonb DEFAULT NULL::jsonb) RETURNS jsonb
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
  select coalesce(relations, (select jsonb_object_agg(object, version) from mcd.object_versions()), '{}')
    || coalesce(jsonb_object_agg(proname || '()', version), '{}') || jsonb_build_object('', mcd.shared_version())
  from (select proname, sum(hashtext(xmin::text)) as version from pg_proc
        where oid >= 16384 and prorettype <> 'trigger'::regtype group by proname) functions
$$;

CREATE FUNCTION mcd.changed_facts() RETURNS TABLE(subject text, object text, topic text, state text, harmless boolean)
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  select subject, object, topic, state, harmless from mcd.compare_facts(array(select object from mcd.object_versions() where changed))
$$;

CREATE FUNCTION mcd.check_deadline(deadline timestamp with time zone, pause interval) RETURNS boolean
    LANGUAGE plpgsql COST 10000 PARALLEL SAFE
    AS $$
begin
  if clock_timestamp() > deadline then
    raise sqlclient_unable_to_establish_sqlconnection using message = 'timeout expired while connecting';
  end if;
  perform pg_sleep_for(pause);
  return true;
end $$;

CREATE FUNCTION mcd.compare_facts(objects text[]) RETURNS TABLE(subject text, object text, topic text, item text, state text, harmless boolean, cause text)
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'on'
    SET enable_hashjoin TO 'on'
    AS $$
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

CREATE FUNCTION mcd.connect_link(timeout interval, url text) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET debug_print_plan TO 'off'
    SET jit TO 'off'
    SET max_parallel_workers_per_gather TO '1'
    SET parallel_leader_participation TO 'on'
    SET min_parallel_table_scan_size TO '0'
    SET parallel_setup_cost TO '0'
    SET parallel_tuple_cost TO '0'
    SET enable_seqscan TO 'on'
    SET enable_indexonlyscan TO 'off'
    AS $_$
declare
  home text := (select extnamespace::regnamespace::text from pg_extension where extname = 'dblink');
  hosts text[] := regexp_split_to_array(substring(url from '[?&]host=([^&]*)'), ',|%2C');
  ports text[] := regexp_split_to_array(substring(url from '[?&]port=([^&]*)'), ',|%2C');
  tries integer := case cardinality(hosts) when cardinality(ports) then cardinality(hosts) else 1 end;
  connected boolean;
begin
  if current_setting('server_version_num')::integer < 160000 then
    execute format('select %s.dblink_connect(''mcdbridge'', $1)', home) using url;
    return;
  end if;
  -- As under connect_timeout, each address has its own time, which is never so short that a login cannot finish.
  timeout := greatest(timeout, interval '2 s');
  for try in 1..tries loop
    begin
      execute format('with scan as materialized (
          select %s.dblink_connect(''mcdbridge'', $1) from pg_proc where mcd.check_deadline($2, $3)
        ) select from scan limit 1', home)
      using url || case tries when 1 then '' else format('&host=%s&port=%s', hosts[try], ports[try]) end,
        clock_timestamp() + timeout, timeout / 1000;
      return;
    exception when others then
      -- The worker may have failed after the connection was made.
      execute format('select ''mcdbridge'' = any (%s.dblink_get_connections())', home) into connected;
      if connected then return; end if;
      if try = tries then raise; end if;
    end;
  end loop;
end $_$;

CREATE FUNCTION mcd.current_history() RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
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

CREATE FUNCTION mcd.distrust(scope mcd.scope, reason text, server text DEFAULT NULL::text, placements integer[] DEFAULT NULL::integer[], patterns text[] DEFAULT NULL::text[], kept_by jsonb DEFAULT '[]'::jsonb, not_before timestamp with time zone DEFAULT now()) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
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

CREATE FUNCTION mcd.end_waits() RETURNS bigint
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  update mcd.catalogue set awaits = null where id in (
    select id from mcd.catalogue where awaits is not null and not mcd.is_awaiting(entry, awaits) for no key update skip locked);
  select count(*) from mcd.catalogue where awaits is not null;
$$;

CREATE FUNCTION mcd.enqueue(op mcd.operation, key bytea, value bytea, expires_at timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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

CREATE FUNCTION mcd.expiry(interval) RETURNS timestamp with time zone
    LANGUAGE sql STRICT
    AS $_$
  select case when $1 = interval '0' or $1 > interval '1000 years' then timestamptz 'infinity'
              else clock_timestamp() + make_interval(secs => extract(epoch from $1)) end
$_$;

CREATE FUNCTION mcd.expiry(timestamp with time zone) RETURNS timestamp with time zone
    LANGUAGE sql STRICT
    AS $_$
  select case when $1 = timestamptz 'epoch' then timestamptz 'infinity' else $1 end
$_$;

CREATE FUNCTION mcd.facts(object text) RETURNS TABLE(topic text, item text, state text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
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

CREATE FUNCTION mcd.first_undelivered() RETURNS bigint
    LANGUAGE plpgsql
    AS $$
declare
  id bigint := pg_sequence_last_value('mcd.delivered_below');
begin
  return case when id <= pg_sequence_last_value('mcd.outbox_id_seq') + 1 then id else 0 end;
end $$;

CREATE FUNCTION mcd.grant_invalidator(grantee name) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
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
end $_$;

CREATE FUNCTION mcd.grant_to(grantee name) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  execute format('grant usage on schema mcd to %I', grantee);
  execute format('grant execute on function %s to %I', (
    select string_agg(oid::regprocedure::text, ', ') from pg_proc
    where pronamespace = 'mcd'::regnamespace and (proname like 'memcache%' or proname in ('pending_work', 'undelivered'))), grantee);
end $$;

CREATE FUNCTION mcd.inspect_seals() RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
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

CREATE FUNCTION mcd.is_awaiting(entry jsonb, awaits text[]) RETURNS boolean
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  select exists (select from mcd.writers_of(entry) where prepared or transaction = any (awaits))
$$;

CREATE FUNCTION mcd.is_delivered(last_id bigint, asked_at timestamp with time zone) RETURNS boolean
    LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
  select not exists (select from mcd.outbox where id between (select mcd.first_undelivered()) and last_id)
     and not exists (select from mcd.changes where id between (select mcd.first_undelivered()) and last_id)
     and not exists (select from mcd.parked where queued_at <= asked_at)
     and not exists (select from mcd.sweeps)
$$;

CREATE FUNCTION mcd.keep(ids text[]) RETURNS void
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  update mcd.catalogue set used_at = now() where id in (
    select id from mcd.catalogue where id = any (ids) and (used_at is null
      or used_at < now() - interval '5 s' and not exists (select from mcd.listings l where l.entry = id and listed))
    for no key update skip locked)
$$;

CREATE FUNCTION mcd.keep_learnt(ids text[]) RETURNS text[]
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  if exists (select from mcd.learnt where id = any (ids) and used_at < now() - interval '1 min') then
    update mcd.learnt set used_at = now() where id in (
      select id from mcd.learnt where id = any (ids) and learner = session_user for no key update skip locked);
  end if;
  return array(select token::text from mcd.learnt where id = any (ids));
end $$;

CREATE FUNCTION mcd.key_hex(key bytea) RETURNS text
    LANGUAGE plpgsql
    AS $$
begin
  if key = '' then
    raise invalid_parameter_value using message = 'mcdbridge: key cannot be an empty string';
  end if;
  return encode(key, 'hex');
end $$;

CREATE FUNCTION mcd.key_text(key bytea) RETURNS text
    LANGUAGE plpgsql STRICT
    AS $$
begin
  return convert_from(key, getdatabaseencoding());
exception when character_not_in_repertoire then
  return encode(key, 'escape');
end $$;

CREATE FUNCTION mcd.lags() RETURNS jsonb
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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

CREATE FUNCTION mcd.last_queued() RETURNS bigint
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    AS $$
declare
  first_id bigint := mcd.first_undelivered();
begin
  if pg_is_in_recovery() then
    raise object_not_in_prerequisite_state using message = 'mcdbridge: a standby cannot tell what has been delivered; ask the primary';
  end if;
  return greatest((select max(id) from mcd.outbox where id >= first_id), (select max(id) from mcd.changes where id >= first_id));
end $$;

CREATE FUNCTION mcd.learn(rules jsonb) RETURNS TABLE(id text, token uuid)
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
#variable_conflict use_column
declare
  allowed text[] := array(select name from mcd.pool_tables() name where mcd.may_read_whole(name) order by 1);
  wanted text := left(md5(concat(session_user, ' ', $1, allowed)), 12);
  share float8 := case when $1 @? '$[*].only' or $1 @? '$[*].joinPath.steps.guards[*]' then 0.5 else 1 end;
begin
  if length($1::text) > 65536 or not exists (select from mcd.pool_tables()) then return; end if;
  if not pg_try_advisory_xact_lock(1835230208, 5) then
    raise lock_not_available using message = 'another query is being learnt';
  end if;
  delete from mcd.learnt where used_at < now() - interval '10 min' and id <> wanted;
  insert into mcd.learnt (id, learner, rules, readable) select wanted, session_user, $1, allowed
  where (select count(*) < 2000 * share and count(*) filter (where learner = session_user) < 500 * share from mcd.learnt)
    and not exists (select from mcd.catalogue where id = wanted)
  on conflict do nothing;
  return query update mcd.learnt l set used_at = now() where (id, learner, l.rules) = (wanted, session_user, $1) returning id, token;
end $_$;

CREATE FUNCTION mcd.list_undelivered(for_any_role boolean) RETURNS json
    LANGUAGE plpgsql STABLE
    AS $$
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

CREATE FUNCTION mcd.make_private(func regprocedure) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  execute format('revoke all on function %s from %s cascade', func, concat_ws(', ', 'public', (
    select string_agg(grantee::regrole::text, ', ') from pg_proc, aclexplode(proacl)
    where oid = func and grantee not in (0, proowner))));
end $$;

CREATE FUNCTION mcd.may_read_whole(relation text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  return exists (
    select from parse_ident(relation) parts join pg_namespace n on nspname = parts[1]
    join pg_class c on relnamespace = n.oid and relname = parts[2]
    where has_schema_privilege(session_user, n.oid, 'usage') and has_table_privilege(session_user, c.oid, 'select')
      and (not relrowsecurity or pg_has_role(session_user, relowner, 'usage') and not relforcerowsecurity));
end $$;

CREATE FUNCTION mcd.memcache_add(key text, val text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('add', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_add(key text, val text, expire interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('add', mcd.utf8(key), mcd.utf8(val), mcd.expiry(expire)); end $$;

CREATE FUNCTION mcd.memcache_add(key text, val text, expire timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('add', mcd.utf8(key), mcd.utf8(val), mcd.expiry(expire)); end $$;

CREATE FUNCTION mcd.memcache_append(key text, val text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write_now('append', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_append(key text, val text, expire interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write_now('append', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_append(key text, val text, expire timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write_now('append', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_decr(key text) RETURNS bigint
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.call(concat_ws(' ', 'decr', mcd.key_hex(mcd.utf8(key)), 1))::bigint; end $$;

CREATE FUNCTION mcd.memcache_decr(key text, decrement bigint) RETURNS bigint
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.call(concat_ws(' ', 'decr', mcd.key_hex(mcd.utf8(key)), decrement))::bigint; end $$;

CREATE FUNCTION mcd.memcache_delete(key text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('delete', mcd.utf8(key)); end $$;

CREATE FUNCTION mcd.memcache_delete(key text, hold interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('delete', mcd.utf8(key)); end $$;

CREATE FUNCTION mcd.memcache_flush_all() RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('flush', null); end $$;

CREATE FUNCTION mcd.memcache_get(key bytea) RETURNS text
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.as_text(decode(mcd.call('get ' || mcd.key_hex(key)), 'hex')); end $$;

CREATE FUNCTION mcd.memcache_get(key text) RETURNS text
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.as_text(decode(mcd.call('get ' || mcd.key_hex(mcd.utf8(key))), 'hex')); end $$;

CREATE FUNCTION mcd.memcache_get_bytea(key text) RETURNS bytea
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return decode(mcd.call('get ' || mcd.key_hex(mcd.utf8(key))), 'hex'); end $$;

CREATE FUNCTION mcd.memcache_get_multi(keys bytea[], OUT key text, OUT value text) RETURNS SETOF record
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  return query select mcd.key_text(k), v from unnest(keys, mcd.read_many(keys)) hit (k, v) where v is not null;
end $$;

CREATE FUNCTION mcd.memcache_get_multi(keys text[], OUT key text, OUT value text) RETURNS SETOF record
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET array_nulls TO 'on'
    AS $$
declare
  answer text;
  found_values text[];
begin
  if '' = any (keys) then perform mcd.key_hex(''); end if;
  -- Text that needs no converting can cross the link as it is, which is much quicker.
  if getdatabaseencoding() = 'UTF8' then
    answer := mcd.call('texts ' || to_json(keys));
    found_values := case when ascii(answer) = 1 then (string_to_array(answer, chr(1), chr(2)))[2:] else answer::text[] end;
  else
    found_values := mcd.read_many(array(select mcd.utf8(k) from unnest(keys) k));
  end if;
  return query select * from (select unnest(keys), unnest(found_values)) hit (k, v) where v is not null;
end $$;

CREATE FUNCTION mcd.memcache_incr(key text) RETURNS bigint
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.call(concat_ws(' ', 'incr', mcd.key_hex(mcd.utf8(key)), 1))::bigint; end $$;

CREATE FUNCTION mcd.memcache_incr(key text, increment bigint) RETURNS bigint
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.call(concat_ws(' ', 'incr', mcd.key_hex(mcd.utf8(key)), increment))::bigint; end $$;

CREATE FUNCTION mcd.memcache_prepend(key text, val text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write_now('prepend', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_prepend(key text, val text, expire interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write_now('prepend', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_prepend(key text, val text, expire timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write_now('prepend', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_replace(key text, val text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('replace', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_replace(key text, val text, expire interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('replace', mcd.utf8(key), mcd.utf8(val), mcd.expiry(expire)); end $$;

CREATE FUNCTION mcd.memcache_replace(key text, val text, expire timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('replace', mcd.utf8(key), mcd.utf8(val), mcd.expiry(expire)); end $$;

CREATE FUNCTION mcd.memcache_server_add(server_hostname text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.call('server ' || encode(mcd.utf8(server_hostname), 'hex'))::boolean; end $$;

CREATE FUNCTION mcd.memcache_set(key bytea, val text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('set', key, mcd.utf8(val)); end $$;

CREATE FUNCTION mcd.memcache_set(key text, val bytea) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('set', mcd.utf8(key), val); end $$;

CREATE FUNCTION mcd.memcache_set(key text, val text) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('set', mcd.utf8(key), mcd.utf8(val), null); end $$;

CREATE FUNCTION mcd.memcache_set(key text, val text, expire interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('set', mcd.utf8(key), mcd.utf8(val), mcd.expiry(expire)); end $$;

CREATE FUNCTION mcd.memcache_set(key text, val text, expire timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.write('set', mcd.utf8(key), mcd.utf8(val), mcd.expiry(expire)); end $$;

CREATE FUNCTION mcd.memcache_stats() RETURNS text
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$ begin return mcd.call('stats'); end $$;

CREATE FUNCTION mcd.object_versions() RETURNS TABLE(object text, version text, changed boolean, parents oid[])
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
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

CREATE FUNCTION mcd.pending_work() RETURNS json
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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

CREATE FUNCTION mcd.pool_tables() RETURNS SETOF text
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  select distinct jsonb_array_elements_text(entry -> 'tables') from mcd.catalogue where entry #> '{auto, plan}' ? 'poolTables'
$$;

CREATE FUNCTION mcd.queue_refreshes(targets text[], objects bytea[]) RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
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

CREATE FUNCTION mcd.read_many(keys bytea[]) RETURNS text[]
    LANGUAGE plpgsql
    SET array_nulls TO 'on'
    AS $$
begin
  if bytea '' = any (keys) then perform mcd.key_hex(''); end if;
  return array(select mcd.as_text(value) from unnest(mcd.call(
    concat_ws(' ', 'bytes', (select string_agg(coalesce(encode(key, 'hex'), ''), ' ') from unnest(keys) key)))::bytea[]) value);
end $$;

CREATE FUNCTION mcd.record_checks(results jsonb, versions jsonb) RETURNS void
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  update mcd.seals s set broken = coalesce(s.broken, r.cause), digests = coalesce(r.digests, '{}') || coalesce(s.digests, '{}'),
    uses = r.uses, checked = mcd.signature(r.uses, versions)
  from jsonb_to_recordset(results) r (subject text, epoch uuid, cause text, digests jsonb, uses text[])
  where (s.subject, s.epoch) = (r.subject, r.epoch) and pg_try_advisory_xact_lock(1835230208, 0)
$$;

CREATE FUNCTION mcd.refresh_all(sources text[] DEFAULT NULL::text[]) RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  select mcd.queue_refreshes(array_agg(id), array_agg('[]'::bytea)) from mcd.refresh_targets
  where sources is null or source = any (sources)
$$;

CREATE FUNCTION mcd.retry_refreshes(targets text[]) RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  select mcd.queue_refreshes(array_agg(target), array_agg(object)) from mcd.refreshes where target = any (targets) and refused
$$;

CREATE FUNCTION mcd.seal(subject text, patterns text[], definitions text[], topics jsonb) RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
  delete from mcd.seals where subject = $1;
  insert into mcd.seals values ($1, $2, $3);
  insert into mcd.sealed_facts select $1, key, f.* from jsonb_each($4), mcd.facts(key) f
    where value ? f.topic or value ? 'column *' and f.topic like 'column %';
  insert into mcd.inspected (object) select jsonb_object_keys($4) on conflict (object) do update set version = null;
$_$;

CREATE FUNCTION mcd.set_link(url text, password text, timeout interval) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
declare
  home text := (select extnamespace::regnamespace::text from pg_extension where extname = 'dblink');
begin
  if home is null then
    raise object_not_in_prerequisite_state using message = 'mcdbridge: the link needs CREATE EXTENSION dblink';
  end if;
  execute regexp_replace(pg_get_functiondef('mcd.call'::regproc), '("[^"]+"|[[:alnum:]_]+)[.]dblink_', home || '.dblink_', 'g');
  -- With no policy, only the owner can read the password, whatever is granted. It is off until there is one to
  -- protect, because it also stops a pg_dump by any other role.
  if not (select relrowsecurity from pg_class where oid = 'mcd.link'::regclass) then
    alter table mcd.link enable row level security;
  end if;
  delete from mcd.link;
  insert into mcd.link (url, password, timeout) values (url, mcd.utf8(password), timeout);
end $$;

CREATE FUNCTION mcd.settled(timeout interval DEFAULT '00:00:05'::interval) RETURNS boolean
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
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

CREATE FUNCTION mcd.shared_version() RETURNS text
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
  select sum(hashtext(part))::text from (
    select concat(oid, nspname, nspacl) from pg_namespace where nspname !~ '^pg_'
    union all select concat(roleid, ' ', member) from pg_auth_members where exists (select from pg_policy)
    union all select concat(oid, rolsuper, rolbypassrls, rolinherit) from pg_roles where exists (select from pg_policy)
    union all select xmin::text from (
      select xmin from pg_operator where oid >= 16384
      union all select xmin from pg_opclass where oid >= 16384
      union all select xmin from pg_cast where oid >= 16384
      union all select xmin from pg_collation where oid >= 16384
      union all select xmin from pg_constraint where contypid >= 16384
      union all select xmin from pg_type where oid >= 16384 and typrelid = 0 and typcategory <> 'A'
      union all select a.xmin from pg_class c join pg_attribute a on attrelid = c.oid where c.oid >= 16384 and relkind = 'c'
      union all select xmin from pg_enum
      union all select xmin from pg_policy
      union all select xmin from pg_ts_config_map
      union all select xmin from pg_ts_dict) rows
  ) parts (part)
$$;

CREATE FUNCTION mcd.signature(uses text[], versions jsonb) RETURNS text
    LANGUAGE plpgsql IMMUTABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
declare
  joined text := versions ->> '';
  name text;
begin
  foreach name in array coalesce(uses, '{}') loop joined := concat(joined, ' ', versions ->> name); end loop;
  return left(md5(joined), 16);
end $$;

CREATE FUNCTION mcd.sweep() RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  update mcd.sweeps set not_before = now() where not_before = 'infinity';
  select mcd.distrust('lookups', 'a sweep was asked for');
$$;

CREATE FUNCTION mcd.timeline() RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  return left(pg_walfile_name(pg_current_wal_lsn()), 8);
exception when others then
  return 'started:' || floor(date_part('epoch', pg_postmaster_start_time()) * 1000)::bigint;
end $$;

CREATE FUNCTION mcd.undelivered() RETURNS json
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
begin
  return mcd.list_undelivered(false);
end $$;

CREATE FUNCTION mcd.undelivered_rows() RETURNS json
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
begin
  return mcd.list_undelivered(true);
end $$;

CREATE FUNCTION mcd.utf8(text) RETURNS bytea
    LANGUAGE plpgsql STABLE STRICT
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
begin
  if getdatabaseencoding() in ('UTF8', 'SQL_ASCII') then
    return convert_to($1, getdatabaseencoding());
  end if;
  begin
    return convert_to($1, 'UTF8');
  exception when untranslatable_character or character_not_in_repertoire then
    return convert_to($1, getdatabaseencoding());
  end;
end $_$;

CREATE FUNCTION mcd.write(op mcd.operation, key bytea, value bytea DEFAULT NULL::bytea, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare
  mode text := lower(coalesce(current_setting('mcd.mode', true), ''));
begin
  -- A read-only transaction cannot queue anything, and has no changes of its own to wait for.
  if mode = 'immediate' or current_setting('transaction_read_only') = 'on' then
    return mcd.write_now(op::text, key, value, expires_at);
  elsif mode not in ('', 'queued') then
    raise invalid_parameter_value using message = 'mcdbridge: mcd.mode must be ''queued'' or ''immediate''';
  elsif key = '' then
    perform mcd.key_hex(key);
  end if;
  return mcd.enqueue(op, key, value, expires_at);
end $$;

CREATE FUNCTION mcd.write_now(op text, key bytea, value bytea, expires_at timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
begin
  if octet_length(value) > 32 * 1024 * 1024 then
    raise warning 'mcdbridge: a value of % bytes is over the limit of 32 MB', octet_length(value);
    -- As memcached does, so that a failed update leaves no old value behind.
    if op = 'set' then perform mcd.write_now('delete', key, null, null); end if;
    return false;
  end if;
  -- Seconds from now, so that the daemon's clock plays no part.
  return mcd.call(concat(op, ' ', mcd.key_hex(key), ' ', encode(value, 'hex'), ' ',
    date_part('epoch', expires_at) - date_part('epoch', clock_timestamp())))::boolean;
end $$;

CREATE FUNCTION mcd.writers_of(entry jsonb) RETURNS TABLE(transaction text, prepared boolean)
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  with recursive family (oid) as (
    select c.oid from jsonb_array_elements_text(entry -> 'tables') name, parse_ident(name) parts
    join pg_namespace n on nspname = parts[1] join pg_class c on relnamespace = n.oid and relname = parts[2]
    union select inhrelid from pg_inherits join family on inhparent = oid)
  select distinct virtualtransaction, pid is null from pg_locks join family on relation = oid
  where mode = 'RowExclusiveLock' and granted and pid is distinct from pg_backend_pid()
    and database = (select oid from pg_database where datname = current_database())
$$;

CREATE TABLE mcd.additive_migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);

CREATE TABLE mcd.changes (
    id bigint NOT NULL,
    relation text NOT NULL,
    record bytea,
    queued_at timestamp with time zone DEFAULT statement_timestamp() NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000', autovacuum_vacuum_cost_delay='0');

CREATE TABLE mcd.outbox (
    id bigint NOT NULL,
    op mcd.operation DEFAULT 'delete'::mcd.operation NOT NULL,
    key bytea,
    value bytea,
    expires_at timestamp with time zone,
    queued_at timestamp with time zone DEFAULT statement_timestamp() NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000', autovacuum_vacuum_cost_delay='0');

CREATE TABLE mcd.parked (
    server text NOT NULL,
    id bigint NOT NULL,
    op mcd.operation NOT NULL,
    key bytea,
    value bytea,
    expires_at timestamp with time zone,
    queued_at timestamp with time zone NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000', autovacuum_vacuum_cost_delay='0');

CREATE VIEW mcd.backlog AS
 SELECT NULL::text AS waiting_for,
    outbox.op,
    encode(outbox.key, 'escape'::text) AS key,
    outbox.queued_at
   FROM mcd.outbox
UNION ALL
 SELECT parked.server AS waiting_for,
    parked.op,
    encode(parked.key, 'escape'::text) AS key,
    parked.queued_at
   FROM mcd.parked
UNION ALL
 SELECT NULL::text AS waiting_for,
    'delete'::mcd.operation AS op,
    ('rows of '::text || changes.relation) AS key,
    changes.queued_at
   FROM mcd.changes;

CREATE TABLE mcd.catalogue (
    id text NOT NULL,
    serial bigint NOT NULL,
    entry jsonb NOT NULL,
    used_at timestamp with time zone,
    awaits text[]
);

ALTER TABLE mcd.catalogue ALTER COLUMN serial ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME mcd.catalogue_serial_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE mcd.compatible_migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);

CREATE SEQUENCE mcd.delivered_below
    START WITH 0
    INCREMENT BY 1
    MINVALUE 0
    NO MAXVALUE
    CACHE 1;

CREATE TABLE mcd.history (
    only_row boolean DEFAULT true NOT NULL,
    history text NOT NULL,
    CONSTRAINT history_only_row_check CHECK (only_row)
);

CREATE TABLE mcd.inspected (
    object text NOT NULL,
    schema name GENERATED ALWAYS AS ((parse_ident(object, false))[1]) STORED NOT NULL,
    name name GENERATED ALWAYS AS ((parse_ident(object, false))[2]) STORED NOT NULL,
    version text
);

CREATE TABLE mcd.learnt (
    id text NOT NULL,
    serial bigint NOT NULL,
    token uuid DEFAULT gen_random_uuid() NOT NULL,
    learner name NOT NULL,
    rules jsonb NOT NULL,
    readable text[] NOT NULL,
    used_at timestamp with time zone DEFAULT now() NOT NULL
);

ALTER TABLE mcd.learnt ALTER COLUMN serial ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME mcd.learnt_serial_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE mcd.link (
    only_row boolean DEFAULT true NOT NULL,
    url text NOT NULL,
    password bytea NOT NULL,
    timeout interval NOT NULL,
    CONSTRAINT link_only_row_check CHECK (only_row)
);

CREATE TABLE mcd.listings (
    owner text NOT NULL,
    schema text NOT NULL,
    entry text NOT NULL,
    listed boolean DEFAULT true NOT NULL
);

CREATE TABLE mcd.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);

ALTER TABLE mcd.outbox ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME mcd.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

ALTER TABLE mcd.parked ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME mcd.parked_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE mcd.placements (
    rules jsonb NOT NULL,
    trusted text[] NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    id integer NOT NULL,
    settings jsonb
);

ALTER TABLE ONLY mcd.placements REPLICA IDENTITY FULL;

ALTER TABLE mcd.placements ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME mcd.placements_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
    CYCLE
);

CREATE TABLE mcd.refresh_nodes (
    node text NOT NULL,
    turn uuid,
    free_at timestamp with time zone DEFAULT now() NOT NULL,
    slowest interval DEFAULT '00:00:00'::interval NOT NULL,
    error text,
    refreshed_at timestamp with time zone
);

CREATE TABLE mcd.refresh_targets (
    id text NOT NULL,
    source text NOT NULL,
    node text NOT NULL,
    max_objects integer NOT NULL
);

CREATE TABLE mcd.refreshes (
    target text NOT NULL,
    object bytea NOT NULL,
    version bigint NOT NULL,
    queued_at timestamp with time zone DEFAULT now() NOT NULL,
    due_at timestamp with time zone DEFAULT now() NOT NULL,
    reason text,
    refused boolean DEFAULT false NOT NULL,
    refusals integer DEFAULT 0 NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='1000', autovacuum_vacuum_cost_delay='0');

ALTER TABLE mcd.refreshes ALTER COLUMN version ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME mcd.refreshes_version_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE mcd.rules (
    id text NOT NULL,
    subject text NOT NULL,
    rule jsonb NOT NULL
);

CREATE TABLE mcd.sealed_facts (
    subject text NOT NULL,
    object text NOT NULL,
    topic text NOT NULL,
    item text NOT NULL,
    state text NOT NULL
);

CREATE TABLE mcd.seals (
    subject text NOT NULL,
    patterns text[] NOT NULL,
    definitions text[] NOT NULL,
    broken text,
    plan jsonb,
    epoch uuid DEFAULT gen_random_uuid() NOT NULL,
    entry text,
    digests jsonb,
    uses text[],
    checked text
);

CREATE TABLE mcd.servers (
    placement integer NOT NULL,
    server text NOT NULL,
    leftovers text,
    leftovers_since uuid,
    stamp text,
    epoch uuid,
    CONSTRAINT servers_leftovers_check CHECK ((leftovers = ANY (ARRAY['all'::text, 'unrecognized'::text])))
);

CREATE TABLE mcd.sweeps (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    placement integer,
    server text,
    reason text NOT NULL,
    patterns text[],
    kept_by jsonb,
    not_before timestamp with time zone DEFAULT now() NOT NULL,
    scope mcd.scope,
    marked_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);

ALTER TABLE ONLY mcd.additive_migrations
    ADD CONSTRAINT additive_migrations_pkey PRIMARY KEY (version);

ALTER TABLE ONLY mcd.catalogue
    ADD CONSTRAINT catalogue_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.catalogue
    ADD CONSTRAINT catalogue_serial_key UNIQUE (serial);

ALTER TABLE ONLY mcd.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.compatible_migrations
    ADD CONSTRAINT compatible_migrations_pkey PRIMARY KEY (version);

ALTER TABLE ONLY mcd.history
    ADD CONSTRAINT history_pkey PRIMARY KEY (only_row);

ALTER TABLE ONLY mcd.inspected
    ADD CONSTRAINT inspected_pkey PRIMARY KEY (object);

ALTER TABLE ONLY mcd.learnt
    ADD CONSTRAINT learnt_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.learnt
    ADD CONSTRAINT learnt_serial_key UNIQUE (serial);

ALTER TABLE ONLY mcd.link
    ADD CONSTRAINT link_pkey PRIMARY KEY (only_row);

ALTER TABLE ONLY mcd.listings
    ADD CONSTRAINT listings_pkey PRIMARY KEY (entry, owner, schema);

ALTER TABLE ONLY mcd.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);

ALTER TABLE ONLY mcd.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.parked
    ADD CONSTRAINT parked_pkey PRIMARY KEY (server, id);

ALTER TABLE ONLY mcd.placements
    ADD CONSTRAINT placements_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.refresh_nodes
    ADD CONSTRAINT refresh_nodes_pkey PRIMARY KEY (node);

ALTER TABLE ONLY mcd.refresh_targets
    ADD CONSTRAINT refresh_targets_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.refreshes
    ADD CONSTRAINT refreshes_pkey PRIMARY KEY (target, object);

ALTER TABLE ONLY mcd.rules
    ADD CONSTRAINT rules_pkey PRIMARY KEY (id);

ALTER TABLE ONLY mcd.sealed_facts
    ADD CONSTRAINT sealed_facts_pkey PRIMARY KEY (subject, object, topic, item);

ALTER TABLE ONLY mcd.seals
    ADD CONSTRAINT seals_pkey PRIMARY KEY (subject);

ALTER TABLE ONLY mcd.servers
    ADD CONSTRAINT servers_pkey PRIMARY KEY (placement, server);

ALTER TABLE ONLY mcd.sweeps
    ADD CONSTRAINT sweeps_pkey PRIMARY KEY (id);

CREATE UNIQUE INDEX placements_md5_idx ON mcd.placements USING btree (md5((rules)::text));

CREATE INDEX refreshes_target_due_at_idx ON mcd.refreshes USING btree (target, due_at);

CREATE INDEX sealed_facts_object_idx ON mcd.sealed_facts USING btree (object);

ALTER TABLE ONLY mcd.listings
    ADD CONSTRAINT listings_entry_fkey FOREIGN KEY (entry) REFERENCES mcd.catalogue(id) ON DELETE CASCADE;

ALTER TABLE ONLY mcd.refresh_targets
    ADD CONSTRAINT refresh_targets_node_fkey FOREIGN KEY (node) REFERENCES mcd.refresh_nodes(node);

ALTER TABLE ONLY mcd.refreshes
    ADD CONSTRAINT refreshes_target_fkey FOREIGN KEY (target) REFERENCES mcd.refresh_targets(id) ON DELETE CASCADE;

ALTER TABLE ONLY mcd.rules
    ADD CONSTRAINT rules_subject_fkey FOREIGN KEY (subject) REFERENCES mcd.seals(subject) ON DELETE CASCADE;

ALTER TABLE ONLY mcd.sealed_facts
    ADD CONSTRAINT sealed_facts_subject_fkey FOREIGN KEY (subject) REFERENCES mcd.seals(subject) ON DELETE CASCADE;

ALTER TABLE ONLY mcd.servers
    ADD CONSTRAINT servers_placement_fkey FOREIGN KEY (placement) REFERENCES mcd.placements(id) ON DELETE CASCADE;

ALTER TABLE ONLY mcd.sweeps
    ADD CONSTRAINT sweeps_placement_server_fkey FOREIGN KEY (placement, server) REFERENCES mcd.servers(placement, server) ON DELETE CASCADE;

GRANT USAGE ON SCHEMA mcd TO PUBLIC;

REVOKE ALL ON FUNCTION mcd.add_refresh_target(id text, source text, node text, max_objects integer) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.after_own_work(timeout interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.as_text(value bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.broken_seals() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.broken_seals(objects text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.call(request text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.catalog_versions(relations jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.changed_facts() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.check_deadline(deadline timestamp with time zone, pause interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.compare_facts(objects text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.connect_link(timeout interval, url text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.current_history() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.distrust(scope mcd.scope, reason text, server text, placements integer[], patterns text[], kept_by jsonb, not_before timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.end_waits() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.enqueue(op mcd.operation, key bytea, value bytea, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.expiry(interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.expiry(timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.facts(object text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.first_undelivered() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.grant_invalidator(grantee name) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.grant_to(grantee name) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.inspect_seals() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.is_awaiting(entry jsonb, awaits text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.key_hex(key bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.key_text(key bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.lags() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.list_undelivered(for_any_role boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.make_private(func regprocedure) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.may_read_whole(relation text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_add(key text, val text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_add(key text, val text, expire interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_add(key text, val text, expire timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_append(key text, val text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_append(key text, val text, expire interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_append(key text, val text, expire timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_decr(key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_decr(key text, decrement bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_delete(key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_delete(key text, hold interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_flush_all() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_get(key bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_get(key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_get_bytea(key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_get_multi(keys bytea[], OUT key text, OUT value text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_get_multi(keys text[], OUT key text, OUT value text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_incr(key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_incr(key text, increment bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_prepend(key text, val text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_prepend(key text, val text, expire interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_prepend(key text, val text, expire timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_replace(key text, val text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_replace(key text, val text, expire interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_replace(key text, val text, expire timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_server_add(server_hostname text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_set(key bytea, val text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_set(key text, val bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_set(key text, val text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_set(key text, val text, expire interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_set(key text, val text, expire timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.memcache_stats() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.object_versions() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.pending_work() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.pool_tables() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.queue_refreshes(targets text[], objects bytea[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.read_many(keys bytea[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.record_checks(results jsonb, versions jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.refresh_all(sources text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.retry_refreshes(targets text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.seal(subject text, patterns text[], definitions text[], topics jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.set_link(url text, password text, timeout interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.shared_version() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.signature(uses text[], versions jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.sweep() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.timeline() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.undelivered() FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.utf8(text) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.write(op mcd.operation, key bytea, value bytea, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.write_now(op text, key bytea, value bytea, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION mcd.writers_of(entry jsonb) FROM PUBLIC;
