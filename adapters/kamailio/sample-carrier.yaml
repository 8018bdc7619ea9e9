# The lookups of sample-carrier.cfg, on the tables in sample-carrier.sql.
postgres:
  url: ${DATABASE_URL}
listen:
  actions: 8085
lookups:
  - key: "account:{address}"
    query: |
      select concat_ws('_', a.id, a.channels, a.calls_a_second, a.spend_an_hour)
      from addresses s join accounts a on a.id = s.account where s.address = $1
    watch: auto
    absentTtl: 60
  - key: "blocked:{number}"
    query: select 1 from blocked where prefix = $1
    longestPrefix: blocked.prefix
    preload: true
  - key: "lrn:{number}"
    query: select lrn from ported where number = $1
    longestPrefix: ported.number
    preload: true
  - key: "price:{number}"
    query: select price from prices where prefix = $1
    longestPrefix: prices.prefix
    preload: true
  - key: "routes:{number}"
    query: |
      select string_agg(host, ',' order by cents, host) from (
        select distinct on (r.carrier) c.host, r.cents from rates r join carriers c on c.id = r.carrier
        where r.prefix = any ($1) and c.active order by r.carrier, length(r.prefix) desc) best
    longestPrefix: rates.prefix
    preload: true
