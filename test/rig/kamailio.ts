import { randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { debianBinary, debianFile } from './binaries.js';
import { freePort, Process, tempFolder } from './process.js';

export const kamailioBinary = () => debianBinary('kamailio', ['kamailio', 'kamailio-memcached-modules']);

/** The folder with the SQL that makes Kamailio's own tables. */
export const kamailioSchemas = () => debianFile('usr/share/kamailio/postgres', 'kamailio-postgres-modules');

/** The folder of Kamailio's libraries, and those that hold its modules. Fetches http_client if it is missing. */
export function kamailioFolders() {
  const { root } = kamailioBinary();
  const libraries = readdirSync(join(root, 'usr/lib')).map((arch) => join(root, 'usr/lib', arch, 'kamailio'));
  const home = libraries.find((folder) => existsSync(join(folder, 'modules/memcached.so')));
  if (!home)
    throw new Error(
      'Kamailio lacks its memcached module. Install it with:\n  sudo apt-get install kamailio-memcached-modules',
    );
  const httpClient = debianFile(
    join(relative(root, home), 'modules/http_client.so'),
    'kamailio-utils-modules',
  );
  return { home, modules: new Set([join(home, 'modules'), dirname(httpClient)]) };
}

/** Runs a script that is written for SIP on port 5060 and a memcached on 11212, on other ports. */
export async function startKamailio(
  script: string,
  memcachedPort: number,
  { workers = 1, variables = {} } = {},
) {
  const { path, env } = kamailioBinary();
  const { home, modules } = kamailioFolders();
  const folder = tempFolder();
  const port = await freePort();
  const file = join(folder, 'kamailio.cfg');
  writeFileSync(file, script.replaceAll(':5060', `:${port}`).replace(':11212', `:${memcachedPort}`));
  const args = [
    '-f',
    file,
    '-DD',
    '-E',
    '-n',
    String(workers),
    ...(script.includes('listen=tcp:') ? ['-N', '2'] : ['-T']),
    '-a',
    'no',
    '-Y',
    folder,
    '-w',
    folder,
    '-L',
    [...modules].join(':'),
  ];
  const child = new Process(path, args, {
    env: { ...variables, LD_LIBRARY_PATH: `${home}:${env.LD_LIBRARY_PATH ?? '/usr/lib'}` },
    stopSignal: 'SIGTERM',
  });

  const phone = createSocket('udp4').unref();
  await once(phone.bind(0, '127.0.0.1'), 'listening');
  /** Sends a SIP request, and returns the reply's status and headers. */
  async function sip(method: string, user: string, headers: Record<string, string> = {}, timeoutMs = 10_000) {
    const id = randomUUID();
    const all = {
      Via: `SIP/2.0/UDP 127.0.0.1:${phone.address().port};branch=z9hG4bK${id}`,
      From: '<sip:caller@127.0.0.1>;tag=1',
      To: `<sip:${user}@127.0.0.1>`,
      'Call-ID': id,
      CSeq: `1 ${method}`,
      ...headers,
      'Content-Length': 0,
    };
    const lines = Object.entries(all).map((header) => header.join(': '));
    phone.send(`${method} sip:${user}@127.0.0.1 SIP/2.0\r\n${lines.join('\r\n')}\r\n\r\n`, port, '127.0.0.1');
    for (const signal = AbortSignal.timeout(timeoutMs); ; ) {
      const [first, ...rest] = String((await once(phone, 'message', { signal }))[0])
        .trim()
        .split('\r\n');
      const reply = {
        status: Number(first.split(' ')[1]),
        ...Object.fromEntries(rest.map((line) => line.split(/: (.*)/s))),
      };
      if (reply['Call-ID'] === id) return reply;
    }
  }
  await child.ready(() => sip('OPTIONS', 'ready', {}, 200));
  return { sip, port, child, stop: () => child.stop().then(() => phone.close()) };
}

/** Runs the script line that a request's user part names, on the key and value in its headers. */
export const OPERATIONS = `#!KAMAILIO
listen=udp:127.0.0.1:5060
loadmodule "pv.so"
loadmodule "sl.so"
loadmodule "textops.so"
loadmodule "memcached.so"
modparam("memcached", "servers", "127.0.0.1:11212")
request_route {
  $var(key) = $hdr(X-Key);
  $var(number) = $(hdr(X-Value){s.int});
  if ($rU == "set") $mct($var(key)) = $hdr(X-Value);
  if ($rU == "set-number") $mct($var(key)) = $var(number);
  if ($rU == "delete") $mct($var(key)) = $null;
  if ($rU == "inc") $mcinc($var(key)) = $var(number);
  if ($rU == "dec") $mcdec($var(key)) = $var(number);
  if ($rU == "expire") $mctex($var(key)) = $var(number);
  if ($rU != "nothing") {
    $avp(value) = $mct($var(key));
    if ($avp(value) != $null) append_to_reply("X-Value: $avp(value)\\r\\n");
  }
  sl_send_reply("200", "OK");
}
`;
