-- The rest of pgmemcache's functions. They need memcached's answer, and ask the daemon for it through dblink.
-- To apply by hand: psql --single-transaction -f 002_link.sql

create table mcd.link (
  only_row boolean primary key default true check (only_row),
  url text not null,        -- without the password
  password bytea not null,  -- UTF-8
  timeout interval not null
);

-- Sends `<signature> <verb> <arguments>` and returns the answer; adapters/postgres/link/requests.ts has the format.
-- set_link() puts the schema that dblink really is in before each of its functions here.
create function mcd.call(request text) returns text language plpgsql
set debug_print_plan = off  -- A plan would show the password.
as $$
declare
  link record;
  connected boolean;
  started timestamptz;
  result text;
  problem text;
begin
  select url, password, timeout into link from mcd.link;
  if not found then
    raise object_not_in_prerequisite_state using
      message = 'mcdbridge: this function needs the SQL link; set listen.sql and postgres.linkPassword, '
                'and run "mcdbridge install"';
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
      perform public.dblink_connect('mcdbridge', format('%s&client_encoding=%s&password=%s',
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

  if problem is not null then raise warning 'mcdbridge: %', problem; end if;
  return result;
end $$;

create function mcd.set_link(url text, password text, timeout interval) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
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

create function mcd.key_hex(key bytea) returns text language plpgsql as $$
begin
  if key = '' then
    raise invalid_parameter_value using message = 'mcdbridge: key cannot be an empty string';
  end if;
  return encode(key, 'hex');
end $$;

-- The way back from mcd.utf8. Unlike C, SQL cannot put arbitrary bytes into a text.
create function mcd.as_text(value bytea) returns text language plpgsql strict as $$
begin
  return convert_from(value, case getdatabaseencoding() when 'SQL_ASCII' then 'SQL_ASCII' else 'UTF8' end);
exception when untranslatable_character or character_not_in_repertoire then
  raise warning 'mcdbridge: a value is not text in this database''s encoding; memcache_get_bytea can read it';
  return null;
end $$;

-- A key that is not text is shown with escapes.
create function mcd.key_text(key bytea) returns text language plpgsql strict as $$
begin
  return convert_from(key, getdatabaseencoding());
exception when character_not_in_repertoire then
  return encode(key, 'escape');
end $$;

create function mcd.write_now(op text, key bytea, value bytea, expires_at timestamptz) returns boolean
language plpgsql as $$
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

create or replace function mcd.write(op mcd.operation, key bytea, value bytea = null, expires_at timestamptz = null)
returns boolean language plpgsql as $$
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

-- The values of the keys, in their order, whatever bytes they hold.
create function mcd.read_many(keys bytea[]) returns text[] language plpgsql set array_nulls = on as $$
begin
  if bytea '' = any (keys) then perform mcd.key_hex(''); end if;
  return array(select mcd.as_text(value) from unnest(mcd.call(
    concat_ws(' ', 'bytes', (select string_agg(coalesce(encode(key, 'hex'), ''), ' ') from unnest(keys) key)))::bytea[]) value);
end $$;

create function mcd.memcache_get(key text) returns text
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.as_text(decode(mcd.call('get ' || mcd.key_hex(mcd.utf8(key))), 'hex')); end $$;

create function mcd.memcache_get(key bytea) returns text
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.as_text(decode(mcd.call('get ' || mcd.key_hex(key)), 'hex')); end $$;

create function mcd.memcache_get_bytea(key text) returns bytea
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return decode(mcd.call('get ' || mcd.key_hex(mcd.utf8(key))), 'hex'); end $$;

create function mcd.memcache_get_multi(keys text[], out key text, out value text) returns setof record
language plpgsql strict security definer set search_path = pg_catalog, pg_temp set array_nulls = on as $$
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

create function mcd.memcache_get_multi(keys bytea[], out key text, out value text) returns setof record
language plpgsql strict security definer set search_path = pg_catalog, pg_temp as $$
begin
  return query select mcd.key_text(k), v from unnest(keys, mcd.read_many(keys)) hit (k, v) where v is not null;
end $$;

create function mcd.memcache_stats() returns text
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.call('stats'); end $$;

-- The daemon's config lists the servers. This only tells whether these are among them.
create function mcd.memcache_server_add(server_hostname text) returns boolean
language plpgsql strict security definer set search_path = pg_catalog, pg_temp
as $$ begin return mcd.call('server ' || encode(mcd.utf8(server_hostname), 'hex'))::boolean; end $$;

do $$
declare
  template constant text := 'create function mcd.memcache_%s(%s) returns %s
    language plpgsql strict security definer set search_path = pg_catalog, pg_temp as $body$ begin return %s; end $body$';
  op text;
  expire text;
  delta text;
begin
  -- memcache_append and memcache_prepend (key text, val text [, expire interval | timestamptz]).
  -- memcached keeps the old expiry whatever is asked.
  foreach op in array array['append', 'prepend'] loop
    foreach expire in array array['', ', expire interval', ', expire timestamptz'] loop
      execute format(template, op, 'key text, val text' || expire, 'boolean',
        format('mcd.write_now(%L, mcd.utf8(key), mcd.utf8(val), null)', op));
    end loop;
  end loop;
  -- memcache_incr(key text [, increment bigint]) and memcache_decr(key text [, decrement bigint])
  foreach op in array array['incr', 'decr'] loop
    foreach delta in array array['1', op || 'ement'] loop
      execute format(template, op, 'key text' || case delta when '1' then '' else format(', %s bigint', delta) end, 'bigint',
        format('mcd.call(concat_ws('' '', %L, mcd.key_hex(mcd.utf8(key)), %s))::bigint', op, delta));
    end loop;
  end loop;
end $$;

revoke all on all functions in schema mcd from public;

insert into mcd.migrations (version) values (2);
