import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../rig/process.js';

const CONNECTIONS = 256;
const LONGEST_SECONDS = 30;

/**
 * Sends `mcdget` over HTTP at a steady rate, whether or not answers come, for as long as `during` runs. Each answer's
 * time counts from when its request was due.
 */
export async function steadyCalls(port: number, perSecond: number, keyOf: (call: number) => string, during) {
  const answers: { call: number; result: string; body: string; ms: number }[] = [];
  const started = { at: 0 };
  const peers = Array.from({ length: CONNECTIONS }, () => {
    const [socket, asked] = [connect({ port, host: '127.0.0.1', noDelay: true }), []];
    let input = '';
    socket.setEncoding('latin1').on('data', (text) => {
      input += text;
      for (let end = input.indexOf('\r\n\r\n') + 4; end > 3; end = input.indexOf('\r\n\r\n') + 4) {
        const [, result, size] = /Mcd-Result: (\d+)\r\nContent-Length: (\d+)/.exec(input);
        if (input.length < end + Number(size)) return;
        const call = asked.shift();
        const ms = performance.now() - started.at - (1000 * call) / perSecond;
        answers.push({ call, result, body: input.slice(end, end + Number(size)), ms });
        input = input.slice(end + Number(size));
      }
    });
    return { socket, asked };
  });
  await Promise.all(peers.map(({ socket }) => once(socket, 'connect')));

  let [sent, isOver] = [0, false];
  started.at = performance.now();
  const work = during(() => answers.length).finally(() => (isOver = true));
  for (; !isOver && sent < LONGEST_SECONDS * perSecond; await sleep(1)) {
    for (const due = ((performance.now() - started.at) * perSecond) / 1000; sent < due; sent++) {
      const { socket, asked } = peers[sent % CONNECTIONS];
      asked.push(sent);
      socket.write(`GET /mcdget?key=${keyOf(sent)} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
    }
  }
  await work;
  await until(() => answers.length === sent, 'every answer');
  for (const { socket } of peers) socket.destroy();
  return answers;
}

/** For `during`: kills memcached after `step` answers, starts it after as many again, and then lets the cache fill. */
export const restarting = (memcached, step: number) => async (answered: () => number) => {
  await until(() => answered() >= step);
  await memcached.stop();
  await until(() => answered() >= 2 * step);
  await memcached.start();
  await until(() => answered() >= 5 * step);
};
