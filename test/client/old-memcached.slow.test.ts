import { expect, test } from 'vitest';
import { mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { startProxy } from '../rig/proxy.js';
import { closing, ownMemcached, stopping } from '../support/fixtures.js';

/** What those releases answer to our meta commands, where today's differs. */
const OLD_REPLIES: [string, (request: string) => string | false][] = [
  [
    '1.5.16',
    (request) => /^m[gsda] /.test(request) && (request.startsWith('ms') ? 'ERROR\r\nERROR\r\n' : 'ERROR\r\n'),
  ],
  ['1.6.9', (request) => request.startsWith('ms ') && 'CLIENT_ERROR invalid flag\r\nERROR\r\n'],
];

async function healthOf(intercept: (request: string) => string | false, protocol: string) {
  const server = closing(await startProxy((await ownMemcached()).port, { intercept }));
  const file = writeConfig({
    cache: { servers: server.address, protocol, timeoutMs: 20_000 },
    listen: { http: 0 },
  });
  const daemon = stopping(await startDaemon(file));
  const page = await fetch(`http://127.0.0.1:${daemon.port('http')}/readyz`);
  const commands = await Promise.all(['status', 'doctor'].map((name) => mcdbridge([name, '-c', file])));
  return {
    codes: [page.status, ...commands.map(({ code }) => code)],
    texts: [await page.text(), ...commands.map(({ output }) => output)],
  };
}

test.each(OLD_REPLIES)(
  'on memcached %s, /readyz, status and doctor say what to set',
  async (_, intercept) => {
    const { codes, texts } = await healthOf(intercept, 'meta');
    expect(codes).toEqual([503, 3, 3]);
    for (const text of texts) expect(text).toContain('before memcached 1.6.10, use protocol: text');
    expect((await healthOf(intercept, 'text')).codes).toEqual([200, 0, 0]);
  },
);

test('a memcached that is out of memory is still up', async () => {
  const full = (request: string) =>
    request.startsWith('ms mcdbridge:probe') && 'SERVER_ERROR out of memory storing object\r\n';
  expect((await healthOf(full, 'meta')).codes).toEqual([200, 0, 0]);
});
