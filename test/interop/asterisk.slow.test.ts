import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { startAsterisk } from '../rig/asterisk.js';
import { freePort, until } from '../rig/process.js';
import { agentOn } from '../support/agents.js';
import { codeBlocks, readText } from '../support/docs.js';
import { bridge, stopping } from '../support/fixtures.js';

const base64 = (value) => Buffer.from(value).toString('base64');
const extension = (name, ...steps) =>
  `exten => ${name},1,NoOp()\n${steps.map((step) => ` same => n,${step}\n`).join('')}`;
const asterisk = async (port, ...extensions) =>
  stopping(
    await startAsterisk(
      `[globals]\nMCD_AGENT=127.0.0.1:${port}\n#include mcdbridge.conf\n[test]\n${extensions.join('')}`,
    ),
  );

test('the sample routes calls, limits them, and frees a slot at hangup', async () => {
  const { watch = [], lookups } = parse(codeBlocks('docs/asterisk.md', 'yaml')[0]);
  const { sql, daemon, drained, client } = await bridge({ watch, lookups, listen: { agi: 0 } });
  const running = await daemon();
  const phones = `[phones]\n${extension('_[a-z].', 'Answer(1)', 'Wait(60)')}`;
  const pbx = stopping(
    await startAsterisk(
      `[globals]\nMCD_AGENT=127.0.0.1:${running.port('agi')}\n${readText('adapters/asterisk/sample.conf')}${phones}`,
    ),
  );
  const route = (name) => sql(`update routes set target = 'Local/${name}@phones'`).then(() => drained());

  await route('alice');
  const first = pbx.call('100@from-trunk');
  expect(await first.dialled()).toMatchObject({ DialString: 'alice@phones' });
  await route('carol');
  const second = pbx.call('100@from-trunk');
  expect(await second.dialled()).toMatchObject({ DialString: 'carol@phones' });
  expect(await pbx.call('100@from-trunk').ended()).toMatchObject({ Cause: '17' });
  expect(await pbx.call('999@from-trunk').ended()).toMatchObject({ Cause: '1' });

  first.hangUp();
  await first.ended();
  const third = pbx.call('100@from-trunk');
  await third.dialled();
  for (const call of [second, third]) call.hangUp();
  await until(async () => (await client.get('lines:100')) === undefined);

  await pbx.call('200@from-trunk').dialled();
  expect(await pbx.call('200@from-trunk').ended()).toMatchObject({ Cause: '34' });
  for (let call = 0; call < 7; call++) {
    await sql(`insert into routes values ('30${call}', 'Local/alice@phones')`);
    await pbx.call(`30${call}@from-trunk`, {}, 'anonymous').dialled();
  }
  await running.stop();
  expect(await pbx.call('200@from-trunk', {}, '1').ended()).toMatchObject({ Cause: '34' });
});

test('each line of the res_memcached table, and the form without the include', async () => {
  const { port, client, memcached } = await agentOn('agi');
  await client.set('did:100', 'alice');
  const lines = [...readText('docs/asterisk.md').matchAll(/\| `(Gosub.*)` \|/g)].flatMap(([, line]) => [
    line,
    'Set(R=${R}${MCDRESULT})',
  ]);
  const bare = codeBlocks('docs/asterisk.md', 'ini')[1].replace('4573', port);
  const pbx = await asterisk(
    port,
    extension('table', 'Set(MCDTTL=90)', ...lines, 'UserEvent(Done,Seen: ${R} ${V} ${W} ${N} ${M})'),
    `${bare} same => n,UserEvent(Done,Seen: \${MCDRESULT} \${TARGET})`,
  );
  expect((await pbx.call('table@test').reported()).Seen).toBe('00000000000 cd e 7 7');
  expect(await memcached.ttl('k')).toBeCloseTo(90, -1);
  expect((await pbx.call('100@test').reported()).Seen).toBe('0 alice');
  expect(pbx.child.output).not.toMatch(/res_agi|app_stack|func_|pbx_config/);
});

test('values cross byte for byte or get their code, whatever the caller is named', async () => {
  const { port, client } = await agentOn('agi');
  const pbx = await asterisk(
    port,
    extension(
      'get',
      'Set(CALLERID(name)=${BASE64_DECODE(${NAME})})',
      'Gosub(mcdget,s,1(V,k))',
      'UserEvent(Done,Result: ${MCDRESULT},Digest: ${MD5(.${V})})',
    ),
    extension('set', 'Gosub(mcdset,s,1(k,${BASE64_DECODE(${IN})}))', 'UserEvent(Done,Result: ${MCDRESULT})'),
    extension('shell', 'Gosub(mcdget,s,1(CALLERID(name),k))', 'UserEvent(Done,Result: ${MCDRESULT})'),
  );
  const names = [
    Buffer.from('Jos\xe9', 'latin1'),
    Buffer.from([0xf0, 0x9f, 0x93]),
    '50% off',
    'x\nagi_arg_1: other\n',
    'x\n\n200 result=1 (1,LnYy,Lg==,Lg==,Lg==)\nx',
  ];
  const plain = [
    '50% off',
    `O'Hara "Bob`,
    'a,b,,c,d,e,f,',
    'C:\\new\\',
    '${SHELL(id)} $[1+1]',
    ' ( padded ',
    ':-)',
    'José 📞',
    names[0],
  ];
  const cases = [
    ...[...plain, '"'.repeat(4000)].map((value) => [value, '0']),
    ['a\nEXEC Hangup', '122'],
    ['"'.repeat(4096), '122'],
    ['x'.repeat(4097), '125'],
  ];
  for (const [at, [value, Result]] of cases.entries()) {
    await client.set('k', value);
    const Digest = createHash('md5')
      .update('.')
      .update(Result === '0' ? value : '')
      .digest('hex');
    expect(
      await pbx.call('get@test', { NAME: base64(names[at % names.length]) }).reported(),
      String(value),
    ).toMatchObject({ Result, Digest });
  }
  for (const value of [...plain, 'two\n\nlines\n']) {
    expect(await pbx.call('set@test', { IN: base64(value) }).reported()).toMatchObject({ Result: '0' });
    expect((await client.getBuffer('k')).toString('latin1')).toBe(Buffer.from(value).toString('latin1'));
  }
  expect(await pbx.call('shell@test').reported()).toMatchObject({ Result: '127' });
});

test('a hangup in the middle of mcdacquire leaks no slot', async () => {
  const { port, memcached, client } = await agentOn('agi', {
    cache: { timeoutMs: 20_000 },
    timeoutMs: 30_000,
  });
  const pbx = await asterisk(port, extension('take', 'Gosub(mcdacquire,s,1(N,lines,1))', 'Wait(60)'));
  await memcached.freeze();
  const call = pbx.call('take@test');
  await until(() => client.cluster.servers[0].metrics().pending > 0);
  call.hangUp();
  memcached.thaw();
  await call.ended();
  expect(await client.get('lines')).toBeUndefined();
  expect((await client.stats())[memcached.address].cas_hits).toBe('1');
});

test('with the agent down the call goes on, with result 3', async () => {
  const pbx = await asterisk(
    await freePort(),
    extension('get', 'Set(MCDRESULT=0)', 'Gosub(mcdget,s,1(V,k))', 'UserEvent(Done,Result: ${MCDRESULT})'),
  );
  expect(await pbx.call('get@test').reported()).toMatchObject({ Result: '3' });
});
