// The join that the docs read from a program.

export const TEAMS = `
  create table teams (id int primary key, name text);
  create table users (id int primary key, name text, team int references teams);
  insert into teams values (1, 'Support');
  insert into users values (42, 'Ann', 1)`;

export const USER_LOOKUP = {
  key: 'user:{id}',
  query: 'select u.name, t.name as team from users u join teams t on t.id = u.team where u.id = $1',
  watch: 'auto',
};
