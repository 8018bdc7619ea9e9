import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { percentEncode } from '../../src/common/percent.js';

/** Both sides of a conversation with a real FreeSWITCH 1.11. */
export function recording(direction: 'inbound' | 'outbound'): { from: string; text: string }[] {
  return JSON.parse(
    readFileSync(new URL(`../fixtures/freeswitch-1.11-${direction}.json`, import.meta.url), 'utf8'),
  );
}

const [, channelData, , , , , , ok] = recording('outbound').map(({ text }) => text);
// Like FreeSWITCH, it leaves alone what already looks encoded.
const encode = (value) =>
  Buffer.from(value)
    .toString('latin1')
    .replace(/%(?![0-9A-F]{2})|[^\w%]/g, (byte) => percentEncode(Buffer.from(byte, 'latin1')));
const decode = (text: string) =>
  Buffer.from(
    text.replace(/%(..)|./g, (all, hex) => hex ?? Buffer.from(all).toString('hex')),
    'hex',
  );

/**
 * Plays the recorded switch's side of `socket host:port full`, with the given variables in place of the recorded
 * action. Returns the variables as the agent left them, and the application calls that it made.
 */
export function esl(port: number, given?: Record<string, string | Buffer>, uuid?: string) {
  const variables = { ...given };
  const headers = Object.entries(variables).map(([name, value]) => `variable_${name}: ${encode(value)}\n`);
  let greeting = given
    ? channelData.replace(/(variable_(MCDTTL|mcd_\w+): .*\n)+/, headers.join(''))
    : channelData;
  if (uuid) greeting = greeting.replaceAll('9206887c-360f-4e1c-bcbc-b649f20fc4d3', uuid);

  return new Promise<{ variables: typeof variables; applications: string[] }>((resolve, reject) => {
    const applications: string[] = [];
    const socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1');
    let input = '';
    socket.on('data', (text) => {
      const commands = (input + text).split('\n\n');
      input = commands.pop() ?? '';
      for (const command of commands) {
        const asked = /^api uuid_getvar \S+ (\w+)$/.exec(command)?.[1];
        const body = variables[asked] ?? '-ERR No such channel!\n';
        if (asked)
          socket.write(`Content-Type: api/response\nContent-Length: ${Buffer.byteLength(body)}\n\n${body}`);
        else socket.write(command === 'connect' ? greeting : ok);
        if (asked || command === 'connect') continue;
        const [, application, name, value] =
          /^sendmsg\ncall-command: execute\nexecute-app-name: (set|unset)\nexecute-app-arg: ([\w.-]+)=?(.*)$/.exec(
            command,
          ) ?? [];
        if (!application)
          return reject(new Error(`the agent sent an unexpected command: ${command.slice(0, 200)}`));
        applications.push(`${application} ${name}${application === 'set' ? `=${value}` : ''}`);
        const encoded = /^\$\{url_decode\((.*)\)\}$/.exec(value)?.[1];
        if (value) variables[name] = encoded ? decode(encoded).toString() : value;
        else delete variables[name];
      }
    });
    socket.on('error', reject).on('close', () => resolve({ variables, applications }));
  });
}
