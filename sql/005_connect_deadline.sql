-- Gives connecting to the daemon a deadline on PostgreSQL 16 and later, whose dblink ignores connect_timeout.
-- To apply by hand: psql --single-transaction -f 005_connect_deadline.sql

-- Called again and again, it fails soon after the deadline.
create function mcd.check_deadline(deadline timestamptz, pause interval) returns boolean
language plpgsql parallel safe cost 10000 as $$
begin
  if clock_timestamp() > deadline then
    raise sqlclient_unable_to_establish_sqlconnection using message = 'timeout expired while connecting';
  end if;
  perform pg_sleep_for(pause);
  return true;
end $$;

-- A function cannot start statement_timeout, but an error in a parallel worker interrupts it just as well. So we
-- connect at the first row of a parallel scan, while a worker goes on through the other rows and checks the time.
-- pg_proc serves because it has thousands of rows everywhere. With no worker free, we connect with no deadline.
create function mcd.connect_link(timeout interval, url text) returns void language plpgsql
set search_path = pg_catalog, pg_temp set debug_print_plan = off set jit = off
set max_parallel_workers_per_gather = 1 set parallel_leader_participation = on set min_parallel_table_scan_size = 0
set parallel_setup_cost = 0 set parallel_tuple_cost = 0 set enable_seqscan = on set enable_indexonlyscan = off
as $$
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
end $$;

revoke all on function mcd.check_deadline, mcd.connect_link from public;

-- mcd.call is edited, not replaced, so that it keeps the schema of dblink that set_link() has put in.
do $$
begin
  execute regexp_replace(pg_get_functiondef('mcd.call'::regproc),
    '("[^"]+"|[[:alnum:]_]+)[.]dblink_connect[(]''mcdbridge'',', 'mcd.connect_link(link.timeout,');
end $$;

insert into mcd.compatible_migrations (version) values (5);
