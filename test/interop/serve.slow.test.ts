// The samples for the switches' own protocols, and the carrier's call, as shipped but for the daemon's address.
import { expect, test } from 'vitest';
import { FREESWITCH_BIN, startFreeswitch } from '../rig/freeswitch.js';
import { startKamailio } from '../rig/kamailio.js';
import { freePort, until } from '../rig/process.js';
import { startRegisteringPhone } from '../rig/registrar.js';
import { startPhones } from '../rig/sip.js';
import { readText } from '../support/docs.js';
import { closing, stopping } from '../support/fixtures.js';
import { PJSIP_TABLES, pjsipPhones, startRealtimeAsterisk } from '../support/realtime.js';
import { runSample } from '../support/samples.js';

test('a phone registers with Asterisk, and after an UPDATE only its new password works', async () => {
  const { url, port, change, sql } = await runSample(
    'asterisk/sample-realtime',
    PJSIP_TABLES + pjsipPhones(3),
  );
  const writing = `[test]\nexten => s,1,Set(REALTIME(ps_auths,id,100,password)=mine)
    same => n,Set(REALTIME_STORE(ps_auths,id)=new)\n same => n,UserEvent(Done)`;
  const pbx = stopping(await startRealtimeAsterisk(url, port, writing));
  const phone = closing(await startRegisteringPhone(pbx.sipPort));
  const register = (user, password) => phone.register(user, '127.0.0.1', password);
  expect([
    await register('100', 'old +&=%'),
    await register('100', 'wrong'),
    await register('999', 'old'),
  ]).toEqual([200, 401, 401]);
  expect(await sql('select endpoint from ps_contacts')).toEqual([{ endpoint: '100' }]);
  await change(`update ps_auths set password = 'new' where id = '100'`);
  expect([await register('100', 'old +&=%'), await register('100', 'new')]).toEqual([401, 200]);

  await pbx.call('s@test').reported();
  await until(() => /Failed to update.*Failed to store/s.test(pbx.child.output), 'both refusals');
  expect([await register('100', 'mine'), await register('100', 'new')]).toEqual([401, 200]);
});

test("Asterisk's sample lists the endpoints with mailboxes, and the AORs with a permanent contact", async () => {
  const { port } = await runSample(
    'asterisk/sample-realtime',
    `${PJSIP_TABLES} insert into ps_endpoints (id, mailboxes) values ('a', '1@x'), ('b', ''), ('c', null);
      insert into ps_aors (id, contact) values ('a', 'sip:p^3Blr'), ('b', '')`,
  );
  const list = async (table: string, body: string) =>
    (await fetch(`http://127.0.0.1:${port}/realtime/${table}/multi`, { method: 'POST', body })).text();
  expect(await list('ps_endpoints', 'mailboxes%20!%3D=')).toBe('id=a&mailboxes=1%40x\n');
  expect(await list('ps_aors', 'contact%20!%3D=')).toBe('id=a&contact=sip%3Ap%3Blr\n');
});

const TENANTS = `${readText('adapters/freeswitch/sample-serve.sql')}
  insert into tenants values (1, 'a.example'), (2, 'b.example');
  insert into extensions values (1, 'ann', '100', 'old <&"', 'Ann \${strepoch()}'), (2, 'ann', '100', 'other', '');
  insert into dialplan select 'a.example', n, '^' || n || '$', 'hangup', 'USER_BUSY' from generate_series(100, 159) n;
  insert into dialplan values ('global', 1, '^112$', 'hangup', 'NO_ANSWER'), ('global', 2, '^911$', 'hangup', 'CALL_REJECTED')`;

test("FreeSWITCH's sample clears one extension, or one tenant's dialplan", async () => {
  const { port, change, running } = await runSample('freeswitch/sample-serve', TENANTS);
  const post = async (body: string) =>
    (await fetch(`http://127.0.0.1:${port}/freeswitch`, { method: 'POST', body })).text();
  const asked = [
    'directory&user=100&domain=a.example',
    'directory&user=ann&domain=b.example',
    'dialplan&Hunt-Context=a.example',
  ];
  const all = () => Promise.all(asked.map((fields) => post(`section=${fields}`)));
  async function reads(outcome: 'hit' | 'miss') {
    const metrics = await (await fetch(`http://127.0.0.1:${running.port('http')}/metrics`)).text();
    return [...metrics.matchAll(new RegExp(`outcome="${outcome}"} (\\d+)`, 'g'))].reduce(
      (sum, [, count]) => sum + Number(count),
      0,
    );
  }
  await until(async () => {
    const hits = await reads('hit');
    await all();
    return (await reads('hit')) - hits === asked.length;
  }, 'a hit for each read');
  const [ann, , plan] = await all();
  expect([ann, plan.length > 6500]).toEqual([expect.stringContaining('value="old &lt;&amp;&quot;"'), true]);
  await change(
    `update extensions set password = 'new' where tenant = 1; insert into dialplan values ('b.example', 1, '1', 'park')`,
  );
  const before = await reads('miss');
  expect([(await all())[0], (await reads('miss')) - before]).toEqual([
    expect.stringContaining('value="new"'),
    1,
  ]);
  await change(`update dialplan set data = 'CHANGED' where context = 'global'`);
  expect((await all())[2]).toContain('CHANGED');
});

test.skipIf(!FREESWITCH_BIN)('a phone registers with FreeSWITCH, and calls follow the dialplan', async () => {
  const { port, change } = await runSample('freeswitch/sample-serve', TENANTS);
  const sipPort = await freePort();
  const pbx = stopping(
    await startFreeswitch('', undefined, { directoryUrl: `http://127.0.0.1:${port}/freeswitch`, sipPort }),
  );
  const { register } = closing(await startRegisteringPhone(sipPort));
  await until(async () => (await register('ann', 'a.example', 'old <&"')) === 200);
  expect([await register('ann', 'b.example', 'old <&"'), await register('bob', 'a.example', 'x')]).toEqual([
    403, 403,
  ]);
  await change(`update extensions set password = 'new' where tenant = 1`);
  expect([await register('ann', 'a.example', 'old <&"'), await register('ann', 'a.example', 'new')]).toEqual([
    403, 200,
  ]);

  const causeOf = async (number) => (await (await pbx.call(`${number}/a.example`)).ended()).hangup_cause;
  expect([await causeOf('112'), await causeOf('911')]).toEqual(['USER_BUSY', 'CALL_REJECTED']);
  await change(`delete from dialplan where position = 112`);
  expect(await causeOf('112')).toBe('NO_ANSWER');
});

test("Kamailio screens, routes and limits a carrier's call", async () => {
  const { port, change, running, client } = await runSample(
    'kamailio/sample-carrier',
    readText('adapters/kamailio/sample-carrier.sql'),
  );
  const script = readText('adapters/kamailio/sample-carrier.cfg').replace(
    ':8085;timeout=2',
    `:${port};timeout=20`,
  );
  const phones = closing(await startPhones(stopping(await startKamailio(script, 0, { workers: 2 })).port));
  expect(await phones.call('4411').status()).toBe(403);
  await change(`insert into accounts values (7, 1, 100, 0.05); insert into addresses values ('127.0.0.1', 7);
    insert into blocked values ('449'); insert into ported values ('4422', '3399'); insert into prices values ('44', 0.0125), ('66', 0.01);
    insert into carriers values (1, '${phones.calleeAddress};c=alpha'), (2, '${phones.calleeAddress};c=beta');
    insert into rates values ('44', 1, 1), ('441', 2, 2), ('33', 2, 1)`);
  expect(
    await Promise.all(['4499', '55', '44a', '66'].map((number) => phones.call(number).status())),
  ).toEqual([403, 404, 403, 404]);
  const released = () => until(async () => (await client.get('channels:7')) === undefined, 'the release');

  const ported = phones.call('4422');
  expect(await ported.target()).toMatch(/^sip:4422@.*beta$/);
  await ported.answer();
  expect(await phones.call('4411').status()).toBe(486);
  await ported.hangUp();
  await released();

  const failing = phones.call('4411');
  expect(await failing.target()).toMatch(/alpha$/);
  await failing.refuse(503);
  await phones.invited(/^INVITE sip:4411@\S*beta /);
  failing.cancel();

  // Two calls have been admitted, and those without a slot or a route have left nothing.
  const spend = await fetch(`http://127.0.0.1:${port}/mcdlimit?key=spend:7&value=1&ttl=3600&amount=0`, {
    method: 'POST',
  });
  expect(await spend.text()).toBe('0.025');
  await change('update accounts set channels = 9, spend_an_hour = 0.03');
  expect(await phones.call('4411').status()).toBe(486);
  await change('update accounts set calls_a_second = 0, spend_an_hour = 9');
  expect(await phones.call('4411').status()).toBe(486);
  await running.stop();
  expect(await phones.call('4411').status()).toBe(503);
});
