create table tenants (id int primary key, domain text not null unique, enabled boolean not null default true);
create table extensions (
  tenant int not null references tenants,
  extension text not null,
  number_alias text,
  password text not null,
  caller_name text not null default '',
  primary key (tenant, extension)
);
create index on extensions (tenant, number_alias);
-- A tenant's context is its domain. The rules of the context 'global' apply to every tenant, after its own.
create table dialplan (
  context text not null,
  position int not null,
  pattern text not null,
  application text not null,
  data text not null default '',
  primary key (context, position)
);
