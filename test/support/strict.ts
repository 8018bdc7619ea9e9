// A strict lookup for each way in which a change can clear it.
import { automatic } from './auto.js';

const SCHEMA = `create table teams (id int primary key, n int); create table users (id int primary key, team int, name text, n int);
  insert into teams values (1, 0), (2, 0); insert into users values (1, 1, '49', 0), (2, 2, '33', 0)`;
export const strict = (lookup) => ({ ...lookup, consistency: 'strict' });
const KINDS = {
  'by hand': [
    { key: 'k:{id}', query: 'select n from users where id = $1', watch: undefined },
    'k:1',
    'users',
  ],
  'by key': [{ key: 'k:{id}', query: 'select n from users where id = $1' }, 'k:1', 'users'],
  'through a join': [
    { key: 'k:{id}', query: 'select t.n from users u join teams t on t.id = team where u.id = $1' },
    'k:1',
    'teams',
  ],
  'by a tag': [
    { key: 'k:{name}', query: 'select n from users where lower(name) = lower($1)' },
    'k:49',
    'users',
  ],
  wholly: [{ key: 'k:{id}', query: 'select n from users where id <= $1' }, 'k:1', 'users'],
  'by prefix': [
    { key: 'k:{number}', query: 'select n from users where name = $1', longestPrefix: 'users.name' },
    'k:4930',
    'users',
  ],
};

export const STRICT_KINDS = Object.entries(KINDS).map(([kind, [lookup, key, table]]) => ({
  kind,
  key,
  table,
  write: (n: number) => `update ${table} set n = ${n} where id = 1`,
  start: () =>
    automatic(SCHEMA, [strict(lookup)], {
      watch: kind === 'by hand' ? [{ table: 'users', keys: 'k:{id}' }] : [],
    }),
}));
