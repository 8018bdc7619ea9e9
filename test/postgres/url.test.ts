import pg from 'pg';
import { expect, test } from 'vitest';
import { splitHosts } from '../../adapters/postgres/connection/url.js';
import { redact } from '../../src/config/redact.js';

test.each([
  ['postgres://u:p%2Cw@a:1,b:2/d?target_session_attrs=read-write', ['a 1', 'b 2']],
  ['postgresql://u:p,w@[::1]:1,[2001:db8::2],c:3/d', ['::1 1', '2001:db8::2 5432', 'c 3']],
  ['postgres://u:p,w@/d?host=a,::1&port=1,2', ['a 1', '::1 2']],
  ['postgres:///d?user=u&password=p,w&host=a%2Cb&port=7', ['a 7', 'b 7']],
  ['postgres://u:p,w@%2Frun%2Fpg:1,b:2/d?options=-c jit=off', ['/run/pg 1', 'b 2']],
  ['postgres://u:p,w@a,b/d?port=1,2', ['a 1', 'b 2']],
])('%s gives node-postgres a URL for each host', (url, places) => {
  const clients = splitHosts(url)?.hosts.map((host) => new pg.Client(host.url)) ?? [];
  expect(clients.map(({ host, port }) => `${host} ${port}`)).toEqual(places);
  for (const { user, password, database } of clients)
    expect([user, password, database]).toEqual(['u', 'p,w', 'd']);
  expect(redact(url, 'url')).not.toMatch(/p(,|%2C)w/);
});

test.each(['postgres://u:a,b@h/d?options=a,b', 'postgres://[::1]/d', 'socket:/run/pg?db=a,b', '/run/pg d'])(
  '%s has one host, and is left as it is',
  (url) => expect(splitHosts(url)).toBeUndefined(),
);

test.each([
  ['postgres://u:secret@a,b/d?port=1,2,3', '3 ports for 2 hosts'],
  ['postgres://u:secret@a,/d', 'empty'],
  ['postgres://u:secret@a,::1/d', 'malformed'],
  ['postgres://u:secret@a:x,b/d', 'a port is not a number'],
  ['postgres://u:secret@a,b/d?target_session_attrs=master', 'must be one of'],
  ['postgres://u:1,secret/x@a/d', 'percent-encode the password'],
])('%s is refused, without its password', (url, reason) => {
  expect(() => splitHosts(url)).toThrow(reason);
  expect(() => splitHosts(url)).not.toThrow('secret');
});
