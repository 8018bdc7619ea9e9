// Debian 12 has no Asterisk, so it runs from a minimal Debian unstable in a folder. That takes root.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { installPackages, onPath, TOOLS } from './binaries.js';
import { accepts, freePort, Process, removeAtExit, until } from './process.js';

const MODULES = `res_speech res_agi res_timing_timerfd pbx_config app_stack app_dial app_userevent app_exec
  func_base64 func_strings func_channel func_callerid func_logic func_md5 bridge_simple res_curl func_curl func_uri`.split(
  /\s+/,
);

/** The root folder of a system that has Asterisk: this one, ASTERISK_ROOT, or one made in .tools/. */
export function asteriskRoot(): string {
  return onPath('asterisk') ? '/' : unstableRoot(process.env.ASTERISK_ROOT);
}

/** A minimal Debian unstable with Asterisk, which is made on first use. */
export function unstableRoot(root = join(TOOLS, 'asterisk')): string {
  if (!existsSync(join(root, 'usr/sbin/asterisk')) || existsSync(join(root, 'debootstrap'))) {
    installPackages(['debootstrap']);
    console.error('Fetching Asterisk into .tools/, which takes about two minutes');
    const args = ['--variant=minbase', '--include=asterisk,asterisk-modules,asterisk-config', 'sid', root];
    execFileSync('debootstrap', args, { stdio: 'pipe', timeout: 1_200_000, maxBuffer: 2 ** 26 });
  }
  return root;
}

/** An Asterisk with no SIP stack, driven through AMI. It has our include at hand, and `authority` as ca.pem. */
export async function startAsterisk(dialplan: string, { authority = '', modules = [], configs = {} } = {}) {
  const root = asteriskRoot();
  const folder = removeAtExit(mkdtempSync(join(root, 'tmp/mcdbridge-')));
  // So that res_pjsip asks no name server for this host's address.
  if (root !== '/') writeFileSync(join(root, 'etc/hosts'), `127.0.0.1 localhost ${hostname()}\n`);
  const inside = folder.slice(folder.lastIndexOf('/tmp/'));
  const port = await freePort();
  const folders = ['etc', 'varlib', 'db', 'key', 'spool', 'run', 'log'].map(
    (name) => `ast${name}dir => ${inside}`,
  );
  const files = {
    asterisk: `[directories]\n${folders.join('\n')}`,
    modules: `[modules]\nautoload=no\n${[...MODULES, ...modules].map((name) => `load => ${name}.so`).join('\n')}`,
    manager: `[general]\nenabled=yes\nbindaddr=127.0.0.1\nport=${port}\n[test]\nsecret=${port}\nread=user,call,system\nwrite=originate,call,system,command`,
    logger: '[logfiles]\nconsole => warning,error',
    stasis: '',
    extensions: dialplan,
    ...configs,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, `${name}.conf`), `${text}\n`);
  cpSync(join(PACKAGE_ROOT, 'adapters/asterisk/mcdbridge.conf'), join(folder, 'mcdbridge.conf'));
  if (authority) cpSync(authority, join(folder, 'ca.pem'));
  const [command, ...args] = [
    ...(root === '/' ? [] : ['chroot', root]),
    'asterisk',
    '-f',
    '-C',
    `${inside}/asterisk.conf`,
  ];
  const child = await new Process(command, args).ready(() => accepts({ port }));

  const events: Record<string, string>[] = [];
  const ami = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  let input = '';
  ami.setEncoding('utf8').on('data', (text) => {
    const messages = (input + text).split('\r\n\r\n');
    input = messages.pop() ?? '';
    for (const message of messages)
      events.push(Object.fromEntries(message.split('\r\n').map((line) => line.split(/: (.*)/s))));
  });
  const send = (...lines: string[]) => ami.write(`${lines.join('\r\n')}\r\n\r\n`);
  const event = (match: Record<string, string>) =>
    until(
      () => events.find((found) => Object.entries(match).every(([name, value]) => found[name] === value)),
      JSON.stringify(match),
    ).catch((error) =>
      Promise.reject(new Error(`${error.message}\n${child.output.split('Asterisk Ready').at(-1)}`)),
    );
  send('Action: Login', 'Username: test', `Secret: ${port}`);
  await event({ Event: 'FullyBooted' });

  let calls = 0;
  return {
    child,
    manager: { address: `127.0.0.1:${port}`, username: 'test', password: String(port) },
    /** Places a call to `extension@context`. The variables are inherited by the channel that runs the dialplan. */
    call(destination: string, variables: Record<string, string> = {}, callerId = '4930555') {
      const id = `call-${++calls}-dialplan`;
      send(
        'Action: Originate',
        `Channel: Local/${destination}/n`,
        'Application: Wait',
        'Data: 60',
        'Async: true',
        `CallerID: ${callerId}`,
        `ChannelId: call-${calls}-caller`,
        `OtherChannelId: ${id}`,
        ...Object.entries(variables).map(([name, value]) => `Variable: __${name}=${value}`),
      );
      return {
        /** The fields of the dialplan's `UserEvent(name,...)`. */
        reported: (name = 'Done') => event({ Event: 'UserEvent', UserEvent: name, Uniqueid: id }),
        dialled: () => event({ Event: 'DialBegin', Uniqueid: id }),
        ended: () => event({ Event: 'Hangup', Uniqueid: id }),
        hangUp: () => send('Action: Hangup', `Channel: ${id}`),
      };
    },
    async stop() {
      ami.destroy();
      await child.stop();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
