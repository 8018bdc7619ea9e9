// Both ends of calls through a SIP proxy.
import { randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { until } from './process.js';

async function phone(proxyPort: number) {
  const socket = createSocket('udp4').unref();
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const received: string[] = [];
  socket.on('message', (message) => received.push(String(message)));
  return {
    address: `127.0.0.1:${socket.address().port}`,
    send: (...lines: string[]) =>
      socket.send(`${lines.join('\r\n')}\r\nContent-Length: 0\r\n\r\n`, proxyPort, '127.0.0.1'),
    find: (...patterns: RegExp[]) => received.find((text) => patterns.every((each) => each.test(text))),
    close: () => socket.close(),
  };
}

const headers = (message: string, names: string) => message.match(new RegExp(`^(${names}): .*`, 'gm')) ?? [];

export async function startPhones(proxyPort: number) {
  const [caller, callee] = [await phone(proxyPort), await phone(proxyPort)];

  function call(user: string) {
    const id = randomUUID();
    const ours = new RegExp(`^Call-ID: ${id}`, 'm');
    const uri = `sip:${user}@127.0.0.1`;
    const request = (method: string, target: string, sequence: number, branch: string, ...more: string[]) =>
      caller.send(
        `${method} ${target} SIP/2.0`,
        `Via: SIP/2.0/UDP ${caller.address};branch=z9hG4bK${id}${branch}`,
        'From: <sip:caller@127.0.0.1>;tag=1',
        `Call-ID: ${id}`,
        `CSeq: ${sequence} ${method}`,
        `Contact: <sip:caller@${caller.address}>`,
        ...more,
      );
    const arrived = (method: string) =>
      until(() => callee.find(new RegExp(`^${method} `), ours), `the ${method} of ${user}`);
    const reply = async (method: string, status: number) => {
      const copied = headers(await arrived(method), 'Via|Record-Route|From|Call-ID|CSeq');
      callee.send(
        `SIP/2.0 ${status} Reply`,
        ...copied,
        `To: <${uri}>;tag=2`,
        `Contact: <sip:${callee.address}>`,
      );
    };
    const replied = (status: string) =>
      until(
        () => caller.find(new RegExp(`^SIP/2.0 ${status}`), ours, /^CSeq: 1 INVITE/m),
        `a reply for ${user}`,
      );
    const inDialog = async (method: string, sequence: number) => {
      const answer = await replied('200');
      const route = headers(answer, 'Record-Route').map((line) => line.replace('Record-', ''));
      request(method, `sip:${callee.address}`, sequence, method, ...headers(answer, 'To'), ...route);
    };
    request('INVITE', uri, 1, '', `To: <${uri}>`);
    return {
      /** The URI that the callee was called by. */
      target: async () => (await arrived('INVITE')).split(' ')[1],
      /** The final status that the caller got. */
      status: async () => Number((await replied('[2-6]')).split(' ')[1]),
      ring: () => reply('INVITE', 180).then(() => replied('180')),
      refuse: (status: number) => reply('INVITE', status),
      answer: () => reply('INVITE', 200).then(() => inDialog('ACK', 1)),
      cancel: () => request('CANCEL', uri, 1, '', `To: <${uri}>`),
      cancelled: () => reply('CANCEL', 200).then(() => reply('INVITE', 487)),
      hangUp: () => inDialog('BYE', 2).then(() => reply('BYE', 200)),
    };
  }
  const invited = (pattern: RegExp) => until(() => callee.find(pattern), String(pattern));
  return { call, invited, calleeAddress: callee.address, close: () => [caller.close(), callee.close()] };
}
