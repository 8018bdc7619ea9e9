import { connect } from 'node:net';
import { createClient } from '../src/index.js';
import { agi } from '../test/rig/agi.js';
import { asteriskRoot, startAsterisk } from '../test/rig/asterisk.js';
import { startDaemon, writeConfig } from '../test/rig/daemon.js';
import { extension, FREESWITCH_BIN, startFreeswitch } from '../test/rig/freeswitch.js';
import { OPERATIONS, startKamailio } from '../test/rig/kamailio.js';
import { startMemcached } from '../test/rig/memcached.js';
import { accepts, freePort, Process, until } from '../test/rig/process.js';
import { startTwemproxy } from '../test/rig/twemproxy.js';
import { inTurns, isChosen, ms, ratio, skipped, table, timed, whole } from './report.js';

const CONNECTIONS = 32;
export const ACTIONS_IN_A_CALL = 200;

export const many = (...steps: string[]) => Array.from({ length: ACTIONS_IN_A_CALL }, () => steps).flat();

export async function benchTelephony({ only }: { only?: string }) {
  const memcached = await startMemcached();
  const cache = { servers: memcached.address };
  const client = createClient(cache);
  await Promise.all([client.set('did', 'PJSIP/alice', { flags: 1 }), client.set('value', 'x'.repeat(100))]);
  await client.close();
  const daemon = await startDaemon(writeConfig({ cache, listen: { agi: 0, esl: 0, gateway: 0 } }), {
    env: { NODE_OPTIONS: '--import ./bench/heap-probe.js' },
  });
  const idlePort = await freePort();
  await new Process(process.execPath, ['bench/idle-agi-server.js', String(idlePort)]).ready(() =>
    accepts({ port: idlePort }),
  );
  const twemproxy = await startTwemproxy([memcached.address]);

  const row = table(
    'Agents and gateway',
    'From 32 connections',
    'Baseline',
    'Its rate',
    'mcdbridge',
    'Ratio',
  );
  const compare = async (load, baseline, run, theirs, ours) => {
    if (!isChosen(load, only)) return;
    const rates = await inTurns(5, { theirs: () => run(theirs), ours: () => run(ours) });
    row(load, baseline, whole(rates.theirs), whole(rates.ours), ratio(rates.ours / rates.theirs));
  };
  await compare(
    'FastAGI actions a second',
    'A do-nothing server',
    (port) => agiRate(port, 5000),
    idlePort,
    daemon.port('agi'),
  );
  await compare('Gateway gets a second', 'twemproxy', getRate, twemproxy.port, daemon.port('gateway'));
  if (only) return;

  for (let quarter = 0; quarter <= 4; quarter++) {
    if (quarter > 0) await agiRate(daemon.port('agi'), 25_000);
    daemon.signal('SIGUSR2');
    await until(() => daemon.logs('heap probe').length > quarter);
  }
  const memoryRow = table(
    "The daemon's memory",
    'After',
    'Warming up',
    '25,000 calls',
    '50,000',
    '75,000',
    '100,000',
  );
  for (const [field, label] of Object.entries({ live: 'Live heap', rss: 'Resident' })) {
    memoryRow(
      label,
      ...daemon.logs('heap probe').map((probe) => `${(probe[field] / 2 ** 20).toFixed(1)} MB`),
    );
  }
  await onRealSwitches(daemon);
}

export async function perSecond(count: number, worker: (share: number) => Promise<unknown>) {
  const share = Math.ceil(count / CONNECTIONS);
  const elapsed = await timed(() => Promise.all(Array.from({ length: CONNECTIONS }, () => worker(share))));
  return (share * CONNECTIONS * 1000) / elapsed;
}

function agiRate(port: number, calls: number) {
  return perSecond(calls, async (share) => {
    for (let call = 0; call < share; call++) {
      if ((await agi(port, 'mcdget,V,did')).V !== 'PJSIP/alice')
        throw new Error('an action gave a wrong value');
    }
  });
}

export function getRate(port: number, gets = 64_000) {
  const request = Buffer.from('get value\r\n');
  const replyBytes = 'VALUE value 0 100\r\n\r\nEND\r\n'.length + 100;
  const worker = (share: number) =>
    new Promise((resolve, reject) => {
      let left = share;
      const callback = (size: number) => {
        if (size !== replyBytes) reject(new Error('a get gave a wrong reply'));
        else if (--left > 0) socket.write(request);
        else resolve(socket.destroy());
        return true;
      };
      const socket = connect({
        port,
        host: '127.0.0.1',
        noDelay: true,
        onread: { buffer: Buffer.alloc(1024), callback },
      });
      socket.on('error', reject).write(request);
    });
  return perSecond(gets, worker);
}

/** A call with many actions, less the same call with none. */
async function onRealSwitches(daemon) {
  const row = table('What one read adds to a call', 'Switch', 'Time');
  const added = async (name: string, count: number, call: (extension: string) => Promise<number>) => {
    const { busy, idle } = await inTurns(3, { busy: () => call('busy'), idle: () => call('idle') });
    row(name, ms((busy - idle) / count));
  };

  const { sip } = await startKamailio(OPERATIONS, daemon.port('gateway'));
  await added('Kamailio, `$mct`', 2000, (name) =>
    timed(async () => {
      for (let request = 0; request < 2000; request++)
        await sip('MESSAGE', name === 'busy' ? 'get' : 'nothing', { 'X-Key': 'did', 'X-Value': '0' });
    }),
  );

  if (process.getuid?.() === 0 && asteriskRoot()) {
    const agent = `127.0.0.1:${daemon.port('agi')}`;
    const forms = { '`Gosub()`': 'Gosub(mcdget,s,1(V,did))', '`AGI()`': `AGI(agi://${agent}/mcdget,V,did)` };
    for (const [form, step] of Object.entries(forms)) {
      const plan = (name, steps) =>
        [`exten => ${name},1,NoOp()`, ...steps, 'UserEvent(Done)'].join('\n same => n,');
      const pbx = await startAsterisk(
        `[globals]\nMCD_AGENT=${agent}\n#include mcdbridge.conf\n[b]\n${plan('busy', many(step))}\n${plan('idle', [])}`,
      );
      await added(`Asterisk, ${form}`, ACTIONS_IN_A_CALL, (name) =>
        timed(() => pbx.call(`${name}@b`).reported()),
      );
      await pbx.stop();
    }
  } else skipped('Asterisk', 'run as root');

  if (FREESWITCH_BIN) {
    const plans = timedExtension('busy', socketSteps(daemon.port('esl'))) + timedExtension('idle', []);
    const pbx = await startFreeswitch(`<context name="b">${plans}</context>`);
    await added('FreeSWITCH, `socket`', ACTIONS_IN_A_CALL, (name) => timeOfCall(pbx, name));
  } else skipped('FreeSWITCH', 'set FREESWITCH_BIN');
}

export const socketSteps = (port: number) =>
  many('multiset mcd_action=mcdget mcd_key=did', `socket 127.0.0.1:${port} full`);

export const timedExtension = (name: string, actions: string[]) =>
  extension(name, 'set from=${strmicroepoch()}', ...actions, 'set to=${strmicroepoch()}', 'hangup');

/** Milliseconds by FreeSWITCH's own clock, for a `timedExtension` in context `b`. */
export async function timeOfCall(pbx, name: string, expected: Record<string, string> = {}) {
  const variables = await (await pbx.call(`${name}/b`)).ended();
  if (Object.entries(expected).some(([variable, value]) => variables[variable] !== value))
    throw new Error(`${name} gave a wrong value`);
  return (Number(variables.to) - Number(variables.from)) / 1000;
}
