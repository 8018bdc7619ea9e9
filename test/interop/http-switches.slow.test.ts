// The samples for actions over HTTP, as shipped but for the daemon's address.
import { describe, expect, test } from 'vitest';
import { agi } from '../rig/agi.js';
import { startAsterisk } from '../rig/asterisk.js';
import { makeCertificate } from '../rig/certificates.js';
import { extension, FREESWITCH_BIN, startFreeswitch } from '../rig/freeswitch.js';
import { startKamailio } from '../rig/kamailio.js';
import { freePort, until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { startPhones } from '../rig/sip.js';
import { readText } from '../support/docs.js';
import { bridge, closing, LOOKUP_ROUTES, stopping } from '../support/fixtures.js';

const SECRET = 'a-secret_of.ours';
const sample = (file, url) => readText(`adapters/${file}`).replace('http://127.0.0.1:8085', url);

/** Each gives a target that it can dial, and calls that tell whether they got through or why not. */
const switches = {
  async kamailio(url, cert?) {
    const trust = cert ? `modparam("http_client", "cacert", "${cert}")\n` : '';
    const script = sample('kamailio/sample-http.cfg', url).replace('modparam', `${trust}modparam`);
    const { port } = stopping(await startKamailio(script, 0, { workers: 2 }));
    const phones = closing(await startPhones(port));
    const causes = { 404: 'unknown', 486: 'busy', 503: 'outage' };
    return {
      phones,
      target: (name) => `sip:${name}@${phones.calleeAddress}`,
      async call(number) {
        const call = phones.call(encodeURIComponent(number));
        return {
          reached: () => call.answer().then(call.target),
          refused: async () => causes[await call.status()],
          hangUp: call.hangUp,
        };
      },
    };
  },

  async asterisk(url, cert?) {
    const trust = cert
      ? 'exten => _X.,1,Set(CURLOPT(ssl_cainfo)=${ASTETCDIR}/ca.pem)\n same => n,Goto(from-trunk,${EXTEN},1)'
      : '';
    const phones = '[phones]\nexten => _[a-z].,1,Answer(1)\n same => n,Wait(60)';
    const pbx = stopping(
      await startAsterisk(`${sample('asterisk/sample-http.conf', url)}${phones}\n[tls]\n${trust}`, {
        authority: cert,
      }),
    );
    const causes = { 1: 'unknown', 17: 'busy', 34: 'outage' };
    return {
      target: (name) => `Local/${name}@phones`,
      async call(number) {
        const call = pbx.call(`${number}@${cert ? 'tls' : 'from-trunk'}`, {
          MCDRESULT: '0',
          MCDVALUE: 'old',
        });
        return {
          reached: async () => `Local/${(await call.dialled()).DialString}`,
          refused: async () => causes[(await call.ended()).Cause],
          hangUp: call.hangUp,
        };
      },
    };
  },

  async freeswitch(url, cert?, edit = (text) => text) {
    const contexts = edit(sample('freeswitch/sample-http.xml', url).replace(/<\/?include>/g, ''));
    const phones = `<context name="phones">${extension('[a-z]+', 'answer', 'park')}</context>`;
    const pbx = stopping(await startFreeswitch(contexts + phones, undefined, { authority: cert }));
    const causes = {
      UNALLOCATED_NUMBER: 'unknown',
      INVALID_NUMBER_FORMAT: 'unknown',
      USER_BUSY: 'busy',
      NORMAL_TEMPORARY_FAILURE: 'outage',
    };
    return {
      config: { freeswitch: { eventSockets: [pbx.eventSocket] } },
      target: (name) => `loopback/${name}/phones`,
      async call(number) {
        const call = await pbx.call(`${number}/mcdbridge`, { curl_response_code: '200' });
        return {
          reached: () => call.answered().then(() => call.variable('TARGET')),
          refused: async () => causes[(await call.ended()).hangup_cause],
          hangUp: call.hangUp,
        };
      },
    };
  },
};
const AVAILABLE = ['kamailio', 'asterisk', ...(FREESWITCH_BIN ? ['freeswitch'] : [])];

/** A database, and the URL that a daemon will have once `start` has run. */
async function backEnd(actions = {}) {
  const port = await freePort();
  const rig = await bridge({ lookups: LOOKUP_ROUTES, listen: { actions: port, agi: 0, http: 0 }, actions });
  const login = actions.secret ? `mcd:${actions.secret}@` : '';
  return {
    ...rig,
    url: `${actions.tls ? 'https' : 'http'}://${login}127.0.0.1:${port}`,
    async start(config = {}) {
      const daemon = await rig.daemon(config);
      if (config.freeswitch) await until(() => daemon.logs('watching FreeSWITCH').length);
      return daemon;
    },
    async route(did, target) {
      await rig.sql('insert into routes values ($1, $2) on conflict (did) do update set target = $2', [
        did,
        target,
      ]);
      await rig.drained();
    },
    inUse: (count) =>
      until(
        async () => ((await rig.client.get('lines:100')) ?? '').split('\n').length - 1 === count,
        `${count} slots`,
        10_000,
      ),
  };
}

async function onSwitch(name, actions = {}, ...more) {
  const rig = await backEnd(actions);
  const pbx = await switches[name](rig.url, actions.tls?.cert, ...more);
  const running = await rig.start(pbx.config);
  await rig.route('100', pbx.target('alice'));
  const connect = async (number, callee) => {
    const call = await pbx.call(number);
    expect(await call.reached()).toBe(pbx.target(callee));
    return call;
  };
  return { ...rig, pbx, running, connect, refusal: async (number) => (await pbx.call(number)).refused() };
}

describe.each(AVAILABLE)('the sample for %s', (name) => {
  test('routes by the table, limits calls, and frees a slot at hangup', async () => {
    const { pbx, route, connect, refusal, inUse } = await onSwitch(name);
    const first = await connect('100', 'alice');
    await route('100', pbx.target('carol'));
    const second = await connect('100', 'carol');
    expect([await refusal('100'), await refusal('999')]).toEqual(['busy', 'unknown']);
    await first.hangUp();
    await inUse(1);
    await second.hangUp();
    await inUse(0);

    await route('+49#1', pbx.target('dave'));
    await connect('+49#1', 'dave');
    for (const hostile of ['100&ttl=1', '100#', '10%30', '100&key=did:100', '100")'])
      expect(await refusal(hostile), hostile).toBe('unknown');
  });

  test('reports an outage when the daemon is frozen or down, or both stores are', async () => {
    const { running, start, connect, refusal, memcached, sql } = await onSwitch(name);
    await connect('100', 'alice');
    running.signal('SIGSTOP');
    expect(await refusal('100')).toBe('outage');
    await running.stop();
    expect(await refusal('100')).toBe('outage');
    await start();
    await connect('100', 'alice');
    await memcached.stop();
    await sql('drop table routes');
    expect(await refusal('100')).toBe('outage');
  });

  test('sends a secret, over TLS that it verifies', async () => {
    const tls = makeCertificate();
    const { running, start, connect, refusal, inUse } = await onSwitch(name, { secret: SECRET, tls });
    const call = await connect('100', 'alice');
    await inUse(1);
    await call.hangUp();
    await inUse(0);
    expect(running.logs('secret')).toEqual([]);
    await running.stop();
    for (const actions of [
      { secret: 'another', tls },
      { secret: SECRET, tls: makeCertificate() },
    ]) {
      const other = await start({ actions });
      expect(await refusal('100')).toBe('outage');
      await other.stop();
    }
  });
});

test('Kamailio frees the slot of a call that is refused, cancelled or cannot be relayed', async () => {
  const { pbx, route, inUse } = await onSwitch('kamailio');
  const [refused, cancelled] = [pbx.phones.call('100'), pbx.phones.call('100')];
  await inUse(2);
  await refused.refuse(603);
  await inUse(1);
  await cancelled.ring();
  cancelled.cancel();
  await cancelled.cancelled();
  await inUse(0);

  await route('100', 'not a URI');
  expect(await pbx.phones.call('100').status()).toBe(503);
  await route('100', 'sip:alice@127.0.0.1;transport=sctp');
  expect(await pbx.phones.call('100').status()).toBeGreaterThan(400);
  await inUse(0);
});

test.each(['did:100', 'lines:100'])(
  'Kamailio frees the slot of a call cancelled while it waits for %s',
  async (key) => {
    const { url, start, route, memcached, inUse } = await backEnd();
    const proxy = closing(await startProxy(memcached.port));
    const daemon = await start({ cache: { servers: proxy.address, timeoutMs: 20_000 } });
    const { phones, target } = await switches.kamailio(url);
    await route('100', target('alice'));
    proxy.holdFrom(new RegExp(key));
    const call = phones.call('100');
    await until(proxy.holding);
    call.cancel();
    expect(await call.status()).toBe(487);
    proxy.release();
    await until(() =>
      fetch(`http://127.0.0.1:${daemon.port('http')}/metrics`).then(async (page) =>
        (await page.text()).includes('action="mcdacquire",result="0"'),
      ),
    );
    await inUse(0);
  },
);

test("Asterisk's subroutine gives a value whole, or 122", async () => {
  const { url, start, client } = await backEnd();
  await start();
  const report = 'UserEvent(Done,Result: ${MCDRESULT},Value: ${BASE64_ENCODE(.${MCDVALUE})})';
  const pbx = stopping(
    await startAsterisk(
      `${sample('asterisk/sample-http.conf', url)}[test]\nexten => s,1,Gosub(mcd-http,s,1(mcdget,key=k))\n same => n,${report}`,
    ),
  );
  const whole = [
    '',
    '0',
    ' a,b) "c\\',
    '${SHELL(id)} $[1+1]',
    'a\r\nMcd-Result: 16\r\n\r\nb',
    'José',
    'x'.repeat(2900),
  ];
  for (const value of [...whole, 'padded ', 'x'.repeat(4096)]) {
    await client.set('k', value);
    const { Result, Value } = await pbx.call('s@test').reported();
    expect([Result, atob(Value)]).toEqual(
      whole.includes(value) ? ['0', Buffer.from(`.${value}`).toString('latin1')] : ['122', '.'],
    );
  }
});

test.skipIf(!FREESWITCH_BIN)('FreeSWITCH has slots freed that ended while the daemon was away', async () => {
  const { pbx, running, start, connect, inUse } = await onSwitch('freeswitch');
  const [call] = [await connect('100', 'alice'), await connect('100', 'alice')];
  await running.stop();
  await call.hangUp();
  await call.refused();
  await start(pbx.config);
  await inUse(1);
});

test.skipIf(!FREESWITCH_BIN)('FreeSWITCH has a slot freed at hangup also if it gave no name', async () => {
  const { connect, inUse } = await onSwitch('freeswitch', {}, (text) =>
    text.replace(/&amp;switch=[^"]*/, ''),
  );
  const call = await connect('100', 'alice');
  await inUse(1);
  await call.hangUp();
  await inUse(0);
});

test.skipIf(!FREESWITCH_BIN)('FreeSWITCH is given no value that it would run', async () => {
  const { route, refusal } = await onSwitch('freeswitch');
  await route('100', '${strepoch()}');
  expect(await refusal('100')).toBe('outage');
});

test(`one limit is shared by ${AVAILABLE.join(', ')} and the FastAGI agent`, async () => {
  const { url, start, route, inUse } = await backEnd();
  const all = [];
  for (const name of AVAILABLE) all.push(await switches[name](url));
  const running = await start(all.at(-1).config);
  const acquire = (limit) => agi(running.port('agi'), `mcdacquire,N,lines:100,${limit}`);
  expect(await acquire(2)).toEqual({ N: '1', MCDRESULT: '0' });
  for (const holder of all) {
    await route('100', holder.target('alice'));
    const call = await holder.call('100');
    await call.reached();
    for (const other of all) {
      await route('100', other.target('bob'));
      expect(await (await other.call('100')).refused()).toBe('busy');
    }
    expect(await acquire(0)).toMatchObject({ N: '2' });
    await call.hangUp();
    await inUse(1);
  }
});
