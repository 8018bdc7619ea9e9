create table accounts (
  id int primary key,
  channels int not null,
  calls_a_second int not null,
  spend_an_hour numeric not null
);
create table addresses (address text primary key, account int not null references accounts);
create index on addresses (account);
create table blocked (prefix text primary key);
create table ported (number text primary key, lrn text not null);
-- What a call to the prefix counts towards its account's spend.
create table prices (prefix text primary key, price numeric not null);
create table carriers (id int primary key, host text not null, active boolean not null default true);
create table rates (prefix text, carrier int references carriers, cents numeric not null, primary key (prefix, carrier));
create index on rates (carrier);
