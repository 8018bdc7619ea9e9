import { randomUUID } from 'node:crypto';
import { cpSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { authenticate, EventSocket } from '../../adapters/freeswitch/event-socket.js';
import { percentDecode } from '../../src/common/percent.js';
import { accepts, freePort, Process, tempFolder, until } from './process.js';

export const FREESWITCH_BIN = process.env.FREESWITCH_BIN;
const MODULES = ['console', 'event_socket', 'commands', 'dptools', 'dialplan_xml', 'loopback', 'curl'];

const settings = (name: string, params: Record<string, string | number>) =>
  `<configuration name="${name}.conf"><settings>${Object.entries(params)
    .map(([param, value]) => `<param name="${param}" value="${value}"/>`)
    .join('')}</settings></configuration>`;

/** The FreeSWITCH that FREESWITCH_BIN names, with these dialplan contexts. With `sipPort`, phones can register. */
export async function startFreeswitch(
  contexts: string,
  memcachePort?: number,
  { authority = '', directoryUrl = '', sipPort = 0 } = {},
) {
  const folder = tempFolder();
  if (authority) cpSync(authority, join(folder, 'cacert.pem'));
  const [port, password] = [await freePort(), randomUUID()];
  const modules = [
    ...MODULES,
    ...(memcachePort ? ['memcache'] : []),
    ...(directoryUrl ? ['xml_curl'] : []),
    ...(sipPort ? ['sofia'] : []),
  ].map((name) => `<load module="mod_${name}"/>`);
  writeFileSync(
    join(folder, 'freeswitch.xml'),
    `<document type="freeswitch/xml">
      <section name="configuration">
        <configuration name="modules.conf"><modules>${modules.join('')}</modules></configuration>
        ${settings('switch', { 'sessions-per-second': 5000, 'max-sessions': 5000, loglevel: 'warning', switchname: 'test switch' })}
        ${settings('event_socket', { 'listen-ip': '127.0.0.1', 'listen-port': port, password })}
        ${settings('memcache', { 'memcache-servers': `127.0.0.1:${memcachePort}` })}
        <configuration name="sofia.conf"><profiles><profile name="phones"><settings>
          <param name="sip-ip" value="127.0.0.1"/><param name="rtp-ip" value="127.0.0.1"/>
          <param name="sip-port" value="${sipPort}"/><param name="challenge-realm" value="auto_from"/>
        </settings></profile></profiles></configuration>
        <configuration name="xml_curl.conf"><bindings><binding name="users">
          <param name="gateway-url" value="${directoryUrl}" bindings="directory${sipPort ? '|dialplan' : ''}"/>
        </binding></bindings></configuration>
      </section>
      <section name="dialplan">${contexts}</section>
    </document>`,
  );
  const folders = [
    'conf',
    'log',
    'db',
    'run',
    'temp',
    'scripts',
    'htdocs',
    'grammar',
    'certs',
    'recordings',
    'storage',
    'cache',
    'sounds',
  ];
  const args = [
    '-nf',
    '-nonat',
    '-nonatmap',
    ...(sipPort ? [] : ['-nosql']),
    '-nocal',
    '-np',
    ...folders.flatMap((name) => [`-${name}`, folder]),
  ];
  const child = await new Process(FREESWITCH_BIN, args).ready(() => accepts({ port }));

  const ended = [];
  const socket = new EventSocket(connect({ port, host: '127.0.0.1', noDelay: true }), (event) =>
    ended.push(event),
  );
  await authenticate(socket, password);
  await socket.send(['event plain CHANNEL_DESTROY']);
  let turn = Promise.resolve('');
  const command = (line: string) => {
    turn = turn.catch(() => '').then(async () => (await socket.send([line]))[0].body);
    return turn;
  };
  const variableOf = (id: string, name: string) => command(`api uuid_getvar ${id} ${name}`);
  await until(async () => (await command('api status')).includes('is ready'));

  return {
    configFile: join(folder, 'freeswitch.xml'),
    eventSocket: { address: `127.0.0.1:${port}`, password },
    api: (line: string) => command(`api ${line}`),
    /** Places a call to `number/context`. */
    async call(destination: string, variables: Record<string, string> = {}) {
      const id = randomUUID();
      const given = Object.entries({ ...variables, loopback_bowout: false, origination_uuid: id });
      await command(
        `bgapi originate {${given.map((pair) => pair.join('='))}}loopback/${destination} &park()`,
      );
      return {
        hangUp: () => command(`api uuid_kill ${id}`),
        answered: () =>
          until(
            async () => (await command(`api uuid_dump ${id}`)).includes('Answer-State: answered'),
            `an answer from ${destination}`,
          ),
        /** A variable of the channel that runs the dialplan. */
        variable: async (name: string) => variableOf(await variableOf(id, 'other_loopback_leg_uuid'), name),
        /** The variables of the channel that ran the dialplan, once it has ended. */
        async ended() {
          const isOurs = (event) =>
            event.variable_other_loopback_leg_uuid === id && event.variable_loopback_leg === 'B';
          const event = await until(() => ended.find(isOurs), `the end of ${destination}`);
          const entries = Object.entries(event).filter(([name]) => name.startsWith('variable_'));
          return Object.fromEntries(
            entries.map(([name, value]) => [name.slice(9), percentDecode(value).toString()]),
          );
        },
      };
    },
    stop() {
      socket.destroy();
      return child.stop();
    },
  };
}

export const extension = (number: string, ...actions: string[]) =>
  `<extension name="${number}"><condition field="destination_number" expression="^${number}$">${actions
    .map((action) => action.replace(/^(\S+) ?(.*)$/s, '<action application="$1" data="$2"/>'))
    .join('\n')}</condition></extension>`;
