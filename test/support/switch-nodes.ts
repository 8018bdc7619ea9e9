import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { freePort, until } from '../rig/process.js';
import { bridge, closing } from './fixtures.js';

export const OK = { result: {} };

/** A JSON-RPC server for what a real Kamailio cannot be made to show: each request, overlaps, and answers held back. */
export async function fakeKamailio(port = 0) {
  const node = {
    calls: [] as string[][],
    running: 0,
    mostAtOnce: 0,
    answer: async (_command: string[], _request?): Promise<object | string> => OK,
    called: (count: number) => until(() => node.calls.length >= count, `${count} refreshes`),
    /** Answers wait until the result is called. They go on running if their caller has gone. */
    hold() {
      let release;
      const held = new Promise((resolve) => (release = resolve));
      node.answer = () => held.then(() => OK);
      return () => release();
    },
  };
  const server = createServer(async (request, response) => {
    const { method, params } = JSON.parse(await text(request));
    node.calls.push([method, ...params]);
    node.mostAtOnce = Math.max(node.mostAtOnce, ++node.running);
    const answer = await node.answer([method, ...params], request);
    node.running--;
    response.end(typeof answer === 'string' ? answer : JSON.stringify(answer));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  closing({ close: () => server.close().closeAllConnections() });
  const address = `127.0.0.1:${server.address().port}`;
  return Object.assign(node, { url: `http://${address}/RPC`, name: `kamailio ${address}/RPC` });
}

/** The address of a node that is not running yet. */
export async function absentKamailio() {
  const port = await freePort();
  return {
    url: `http://127.0.0.1:${port}/RPC`,
    name: `kamailio 127.0.0.1:${port}/RPC`,
    start: () => fakeKamailio(port),
  };
}

/** A bridge with these entries of `refresh`, on the table `routes` unless they say otherwise. */
export async function refreshing(entries: object[], options = {}) {
  const rig = await bridge({ refresh: entries.map((entry) => ({ table: 'routes', ...entry })), ...options });
  const waiting = async () => Number(await rig.sql.value('select count(*) from mcd.refreshes'));
  /** Resolves once all that was committed has been obeyed. */
  const refreshed = () =>
    rig.drained().then(() => until(async () => (await waiting()) === 0, 'the refreshes'));
  return { ...rig, waiting, refreshed };
}
