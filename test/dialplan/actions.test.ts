import { describe, expect, test } from 'vitest';
import { agentOn } from '../support/agents.js';

const key = 'k';
const variable = 'V';

describe.each(['agi', 'esl'])('over %s', (kind) => {
  test('store, read and delete', async () => {
    const { act } = await agentOn(kind);
    expect(await act('mcdget', { variable, key })).toEqual([16, '']);
    expect(await act('mcdreplace', { key, argument: 'x' })).toEqual([14]);
    expect(await act('mcdappend', { key, argument: 'x' })).toEqual([14]);
    expect(await act('mcdadd', { key, argument: 'a' })).toEqual([0]);
    expect(await act('mcdadd', { key, argument: 'x' })).toEqual([14]);
    expect(await act('mcdreplace', { key, argument: 'b' })).toEqual([0]);
    expect(await act('mcdappend', { key, argument: ', c,,d' })).toEqual([0]);
    expect(await act('mcdget', { variable, key })).toEqual([0, 'b, c,,d']);
    expect(await act('mcdset', { key, argument: '' })).toEqual([0]);
    expect(await act('mcdget', { variable, key })).toEqual([0, '']);
    expect(await act('mcddelete', { key })).toEqual([0]);
    expect(await act('mcddelete', { key })).toEqual([16]);
  });

  test('a last argument that is a key keeps its commas', async () => {
    const { act, client } = await agentOn(kind);
    await client.set('a,b', 'v');
    expect(await act('mcdget', { variable, key: 'a,b' })).toEqual([0, 'v']);
  });

  test('counters', async () => {
    const { act } = await agentOn(kind, { cache: { mode: 'write-once' } });
    expect(await act('mcdcounter', { variable, key, argument: '1' })).toEqual([16, '']);
    expect(await act('mcdcounterset', { key, argument: '5' })).toEqual([0]);
    expect(await act('mcdcounterset', { key, argument: '100' })).toEqual([0]);
    expect(await act('mcdcounter', { variable, key, argument: '-91' })).toEqual([0, '9']);
    expect(await act('mcdcounter', { variable, key })).toEqual([0, '9']);
    expect(await act('mcdcounter', { variable, key, argument: '+9007199254740993' })).toEqual([
      0,
      '9007199254741002',
    ]);
    expect(await act('mcdcounter', { variable, key, argument: '1.5' })).toEqual([124, '']);
    expect(await act('mcdcounterset', { key, argument: 'many' })).toEqual([127]);
  });

  test('a counter action spoils no other value', async () => {
    const { act } = await agentOn(kind);
    for (const [argument, read] of [
      ['12 Main Street', [9, '']],
      ['0170', [0, '170']],
    ]) {
      await act('mcdset', { key, argument });
      expect([await act('mcdcounter', { variable, key }), await act('mcdget', { variable, key })]).toEqual([
        read,
        [0, argument],
      ]);
    }
    const lines = { variable, key: 'lines' };
    await act('mcdacquire', { ...lines, argument: '1', call: 'a' });
    for (const action of ['mcdcounter', 'mcdrate'])
      expect(await act(action, { ...lines, argument: '1' })).toEqual([9, '']);
    expect(await act('mcdacquire', { ...lines, argument: '0', call: 'b' })).toEqual([121, '1']);
  });

  test('MCDTTL overrides defaultTtl, and counters never expire without it', async () => {
    const { act, memcached } = await agentOn(kind, { cache: { defaultTtl: 500 } });
    const ttlAfter = async (action, input) => {
      expect(await act(action, { key, argument: '1', ...input })).toEqual([0]);
      return memcached.ttl(key);
    };
    expect(await ttlAfter('mcdset', {})).toBeCloseTo(500, -1);
    expect(await ttlAfter('mcdset', { ttl: '60' })).toBeCloseTo(60, -1);
    expect(await ttlAfter('mcdcounterset', {})).toBe(-1);
    expect(await ttlAfter('mcdcounterset', { ttl: '90' })).toBeCloseTo(90, -1);
    expect(await ttlAfter('mcdtouch', { argument: '200' })).toBeCloseTo(200, -1);
    expect(await act('mcdtouch', { key: 'none', argument: '5' })).toEqual([16]);
    expect(await act('mcdset', { key, argument: '1', ttl: 'soon' })).toEqual([127]);
  });

  test('bad arguments have their codes', async () => {
    const { act, client } = await agentOn(kind, { cache: { longKeys: 'reject' } });
    await client.set('big', 'x'.repeat(4097));
    expect(await act('mcdwhat', { key })).toEqual([127]);
    expect(await act('mcdget', { variable })).toEqual([127, '']);
    expect(await act('mcdtouch', { key })).toEqual([127]);
    expect(await act('mcdget', { variable, key: 'k'.repeat(250) })).toEqual([126, '']);
    expect(await act('mcdset', { key, argument: 'x'.repeat(4097) })).toEqual([125]);
    expect(await act('mcdset', { key, argument: 'x'.repeat(4096) })).toEqual([0]);
    expect(await act('mcdget', { variable, key: 'big' })).toEqual([125, '']);
  });

  test.each(['SHELL(x)', 'a=b', 'a b', '${x}'])('%s is no variable name', async (name) => {
    const { act, client } = await agentOn(kind);
    await client.set(key, 'v');
    expect((await act('mcdget', { variable: name, key }))[0]).toBe(127);
  });

  test.each([
    '50% off',
    '%41 %e9',
    '-ERR no',
    '_undef_',
    `O'Hara "Bob"`,
    'a,b',
    'C:\\new\\',
    ' padded ',
    'José 📞',
    '$5 {x}',
  ])('%j arrives whole', async (value) => {
    const { act, client } = await agentOn(kind);
    expect(await act('mcdset', { key, argument: value })).toEqual([0]);
    expect(await client.get(key)).toBe(value);
    expect(await act('mcdget', { variable, key })).toEqual([0, value]);
  });

  test('memcached down or frozen is a result', async () => {
    const { act, memcached } = await agentOn(kind, { cache: { timeoutMs: 20_000 }, timeoutMs: 4000 });
    await memcached.freeze();
    expect(await act('mcdget', { variable, key })).toEqual([31, '']);
    await memcached.stop();
    expect(await act('mcdget', { variable, key })).toEqual([3, '']);
  });
});
