-- Lookups with `watch: auto`.
-- To apply by hand: psql --single-transaction -f 007_auto_watches.sql

-- What readers need; src/lookups/auto/plan.ts has the format. A new seal has a new epoch, which retires the old values.
alter table mcd.seals add plan jsonb, add epoch uuid not null default gen_random_uuid();

-- Changes with each sweep that concerns every lookup.
alter table mcd.servers add epoch uuid;

-- How the invalidator gets from a changed row to what it clears; adapters/postgres/auto/rules.ts has the format.
-- An id is a digest of its rule, so a rule that has been read once never changes.
create table mcd.rules (
  id text primary key,
  subject text not null references mcd.seals on delete cascade,
  rule jsonb not null
);

insert into mcd.compatible_migrations (version) values (7);
