import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { extension, FREESWITCH_BIN, startFreeswitch } from '../rig/freeswitch.js';
import { freePort, until } from '../rig/process.js';
import { agentOn } from '../support/agents.js';
import { codeBlocks, readText } from '../support/docs.js';
import { bridge, LOOKUP_ROUTES, stopping } from '../support/fixtures.js';

const context = (...extensions) => `<context name="test">${extensions.join('')}</context>`;

describe.skipIf(!FREESWITCH_BIN)('on a real FreeSWITCH', () => {
  test('the sample routes and limits calls; slots are freed at hangup, also while the daemon is away', async () => {
    const port = await freePort();
    const sample = readText('adapters/freeswitch/sample.xml')
      .replace(/<\/?include>/g, '')
      .replaceAll('8084', port);
    const pbx = stopping(await startFreeswitch(sample + context(extension('[a-z]+', 'answer', 'park'))));
    const { watch = [], lookups } = parse(codeBlocks('docs/freeswitch.md', 'yaml')[0]);
    const { sql, daemon, drained, client } = await bridge({
      watch,
      lookups,
      listen: { esl: port },
      freeswitch: { eventSockets: [pbx.eventSocket] },
    });
    const inUse = (count) =>
      until(
        async () => ((await client.get('lines:100')) ?? '').split('\n').length - 1 === count,
        `${count} slots`,
      );
    const route = (name) => sql(`update routes set target = 'loopback/${name}/test'`).then(() => drained());
    const running = await daemon();
    await until(() => running.logs('watching FreeSWITCH').length);

    await route('alice');
    const first = await pbx.call('100/mcdbridge');
    await inUse(1);
    await route('carol');
    const second = await pbx.call('100/mcdbridge');
    await inUse(2);
    expect(await (await pbx.call('100/mcdbridge')).ended()).toMatchObject({
      hangup_cause: 'USER_BUSY',
      calls: '3',
      in_use: '2',
    });
    expect(await (await pbx.call('999/mcdbridge')).ended()).toMatchObject({
      hangup_cause: 'UNALLOCATED_NUMBER',
    });
    await first.hangUp();
    expect(await first.ended()).toMatchObject({
      target: 'loopback/alice/test',
      current_application: 'bridge',
    });
    await inUse(1);

    await pbx.call('100/mcdbridge');
    await inUse(2);
    await running.stop();
    await second.hangUp();
    expect(await second.ended()).toMatchObject({ target: 'loopback/carol/test' });
    expect(await (await pbx.call('100/mcdbridge')).ended()).toMatchObject({
      hangup_cause: 'NORMAL_TEMPORARY_FAILURE',
      mcdresult: '3',
    });
    const restarted = await daemon();
    await until(() => restarted.logs('watching FreeSWITCH').length);
    await inUse(1);
  });

  test('values cross byte for byte or get their code, whatever the caller is named', async () => {
    const { port, client } = await agentOn('esl');
    const socket = `socket 127.0.0.1:${port} full`;
    const names = [
      'set latin1=${url_decode(Jos%E9)}',
      'set emoji=${url_decode(%F0%9F%93)}',
      'set offer=50% off',
    ];
    const pbx = stopping(
      await startFreeswitch(
        context(
          extension(
            'get',
            ...names,
            'multiset MCDVALUE=old mcd_action=mcdget mcd_key=k',
            socket,
            'set went_on=${offer}',
            'hangup',
          ),
          extension(
            'copy',
            'multiset mcd_action=mcdget mcd_key=k mcd_var=COPY',
            socket,
            'multiset MCDTTL=50 mcd_action=mcdset mcd_key=copy',
            'set mcd_value=${COPY}',
            socket,
            'hangup',
          ),
        ),
      ),
    );
    const plain = [
      '50% off',
      `O'Hara "Bob"`,
      'a,b=c',
      'C:\\new\\\\x\\',
      'two\n\nlines\r\n',
      ' (padded ',
      'José 📞',
      '$5 {x}',
      '"'.repeat(4096),
      '+49:x@y/z',
    ];
    const refused = ['${strepoch()}', '$\\{strepoch()}', "$\\'{strepoch()}", 'ARRAY::a|:b'];
    for (const [value, mcdresult] of [
      ...plain.map((text) => [text, '0']),
      ...refused.map((text) => [text, '122']),
      ['x'.repeat(4097), '125'],
    ]) {
      await client.set('k', value);
      const variables = await (await pbx.call('get/test')).ended();
      expect(variables, value).toMatchObject({ mcdresult, went_on: '50% off' });
      expect(variables.mcdvalue).toBe(mcdresult === '0' ? value : undefined);
      expect(Object.keys(variables).filter((name) => /^(mcd_|app_disable)/.test(name))).toEqual([]);
    }
    await client.set('k', 'José, "50% off" %41');
    await (await pbx.call('copy/test')).ended();
    expect(await client.get('copy')).toBe('José, "50% off" %41');
  });

  test('mod_memcache works through the gateway', async () => {
    const { daemon } = await bridge({ servers: 2, lookups: LOOKUP_ROUTES, listen: { gateway: 0 } });
    const pbx = stopping(await startFreeswitch('', (await daemon()).port('gateway')));
    const replies = [];
    for (const command of [
      'set k v',
      'get k',
      'get did:100',
      'increment n',
      'increment n 5',
      'delete k',
      'get k',
    ]) {
      replies.push((await pbx.api(`memcache ${command}`)).trim());
    }
    expect(replies).toEqual(['+OK', 'v', 'alice', '1', '6', '+OK', '-ERR NOT FOUND']);
  });
});
