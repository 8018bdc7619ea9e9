import { connect } from 'node:net';
import { createClient } from '../src/index.js';
import { startDaemon, writeConfig } from '../test/rig/daemon.js';
import { FREESWITCH_BIN, startFreeswitch } from '../test/rig/freeswitch.js';
import { startMemcached } from '../test/rig/memcached.js';
import { accepts, freePort, Process } from '../test/rig/process.js';
import { inTurns, ms, ratio, skipped, table, whole } from './report.js';
import { ACTIONS_IN_A_CALL, many, perSecond, socketSteps, timedExtension, timeOfCall } from './telephony.js';

const VALUE = 'PJSIP/alice';
const REQUEST = Buffer.from(
  'GET /mcdget?key=did HTTP/1.1\r\nHost: 127.0.0.1\r\nUser-Agent: bench\r\nAccept: */*\r\n\r\n',
);

export async function benchHttp() {
  const cache = { servers: (await startMemcached()).address };
  const client = createClient(cache);
  await client.set('did', VALUE);
  await client.close();
  const daemon = await startDaemon(writeConfig({ cache, listen: { actions: 0, esl: 0 } }));
  const idlePort = await freePort();
  await new Process(process.execPath, ['bench/idle-http-server.js', String(idlePort)]).ready(() =>
    accepts({ port: idlePort }),
  );

  const row = table(
    'HTTP mcdget a second',
    'From 32 connections',
    'A do-nothing server',
    'mcdbridge',
    'Ratio',
  );
  const loads = {
    'Kept alive': (port) => perSecond(8000, (share) => ask(port, share)),
    'A connection for each': (port) =>
      perSecond(1600, async (share) => {
        for (let request = 0; request < share; request++) await ask(port, 1);
      }),
  };
  for (const [name, load] of Object.entries(loads)) {
    const { idle, ours } = await inTurns(21, {
      idle: () => load(idlePort),
      ours: () => load(daemon.port('actions')),
    });
    row(name, whole(idle), whole(ours), ratio(ours / idle));
  }

  if (FREESWITCH_BIN) await onFreeswitch(daemon);
  else skipped('FreeSWITCH', 'set FREESWITCH_BIN');
}

/** Makes `count` requests on one connection, each after the answer to the last. */
function ask(port: number, count: number) {
  return new Promise((resolve, reject) => {
    let left = count;
    const socket = connect({ port, host: '127.0.0.1', noDelay: true });
    socket.on('data', (reply) => {
      if (!reply.toString('latin1').endsWith(`\r\n\r\n${VALUE}`))
        reject(new Error('a request got a wrong reply'));
      else if (--left > 0) socket.write(REQUEST);
      else resolve(socket.destroy());
    });
    socket.on('error', reject).write(REQUEST);
  });
}

async function onFreeswitch(daemon) {
  const plans = [
    timedExtension('none', []),
    timedExtension('socket', socketSteps(daemon.port('esl'))),
    timedExtension('curl', many(`curl http://127.0.0.1:${daemon.port('actions')}/mcdget?key=did`)),
  ];
  const pbx = await startFreeswitch(`<context name="b">${plans.join('')}</context>`);
  const { none, socket, curl } = await inTurns(3, {
    none: () => timeOfCall(pbx, 'none'),
    socket: () => timeOfCall(pbx, 'socket', { mcdvalue: VALUE }),
    curl: () => timeOfCall(pbx, 'curl', { curl_response_data: VALUE }),
  });
  const each = (total: number) => (total - none) / ACTIONS_IN_A_CALL;
  const row = table('What one read adds to a call on FreeSWITCH', '`socket`', '`curl`', 'Ratio');
  row(ms(each(socket)), ms(each(curl)), ratio(each(socket) / each(curl)));
}
