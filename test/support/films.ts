/** A corner of the Pagila schema. */
export const FILMS = (films = 20) => `create type rating as enum ('G', 'R');
  create table film (film_id serial primary key, title varchar(255) not null, rate numeric(4, 2) default 4.99, rating rating default 'G',
    features text[] default '{a,"b c"}', cover bytea default '\\x00ff', details jsonb default '{"a": 1}', last_update timestamptz default '2020-01-02 03:04:05.678Z');
  create table actor (actor_id serial primary key, name text);
  create table film_actor (actor_id int references actor, film_id int references film on delete cascade, primary key (actor_id, film_id));
  create index on film_actor (film_id);
  create table payment (id serial primary key, film_id int, amount numeric);
  insert into film (title) select 'film: ' || n from generate_series(1, ${films}) n;
  insert into actor (name) select 'é' || n from generate_series(1, ${films}) n;
  insert into film_actor select distinct 1 + (film_id * 7 + n * 3) % ${films}, film_id from film, generate_series(1, 5) n;`;

export const POOL = { tables: ['film', 'actor', 'film_actor'] };
