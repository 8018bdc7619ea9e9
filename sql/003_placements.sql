-- To apply by hand: psql --single-transaction -f 003_placements.sql

-- Each way of placing keys that a daemon is using. There is more than one only while a change is rolled out.
-- The invalidator clears keys under all of them.
create table mcd.placements (
  rules jsonb not null,
  -- The servers on which every key that these rules put there has been kept true.
  trusted text[] not null,
  created_at timestamptz not null default now(),
  seen_at timestamptz not null default now()
);

create unique index on mcd.placements (md5(rules::text));

-- A publication for all tables would otherwise make every update fail.
alter table mcd.placements replica identity full;

insert into mcd.migrations (version) values (3);
