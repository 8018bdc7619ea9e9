import { expect, test } from 'vitest';
import { LineSplitter, maxCommandBytes } from '../../adapters/asterisk/agi-lines.js';
import { agi, agiEnvironment } from '../rig/agi.js';
import { everySplit, seeded } from '../rig/random.js';
import { agentOn } from '../support/agents.js';

test.each([
  ['${SHELL(id)}', '22.10.1', '0'],
  ['a\nEXEC Hangup', '22.10.1', '122'],
  ['a\0b', '22.10.1', '122'],
  ['x'.repeat(4096), '22.10.1', '0'],
  ['"'.repeat(4096), '22.10.1', '122'],
  ['x'.repeat(2029), '18.26.4', '0'],
  ['x'.repeat(2030), '18.26.4', '122'],
])('value %# arrives byte for byte, or not at all', async (value, version, result) => {
  const { port, client } = await agentOn('agi');
  await client.set('k', value);
  expect(await agi(port, 'mcdget,V,k', { headers: { version } })).toEqual({
    V: result === '0' ? value : '',
    MCDRESULT: result,
  });
});

test('the command limit follows the release', () => {
  const limits = ['20.15.2', '20.16.0', '22.5.2', '22.6.0', '23.0.0', 'certified-20.7-cert1', ''].map(
    maxCommandBytes,
  );
  expect(limits).toEqual([2047, 8191, 2047, 8191, 8191, 2047, 2047]);
});

test.each([
  'a\nb',
  'a\n',
  'a\n\nb',
  'a\nagi_arg_1: other',
  'a\nagi_threadid: 1\nagi_arg_1: other\nagi_arg_2: b',
])('%j is refused, not stored cut short', async (value) => {
  const { port, client } = await agentOn('agi');
  expect(await agi(port, `mcdset,k,${value}`)).toEqual({ MCDRESULT: '122' });
  expect((await client.getMany(['k', 'other'])).size).toBe(0);
});

test.each(['Jos\xe9', '\xf0\x9f\x93', 'two\nlines', 'x\nagi_network_script: mcddelete'])(
  'a caller named %j is served',
  async (calleridname) => {
    const { port, client } = await agentOn('agi');
    await client.set('k', Buffer.from('Jos\xe9', 'latin1'));
    const set = await agi(port, 'mcdget,V,k', { headers: { calleridname }, encoding: 'latin1' });
    expect(set).toEqual({ V: 'Jos\xe9', MCDRESULT: '0' });
  },
);

test.each([
  'x\n\ny',
  'x\nagi_arg_1: other\n',
  'x\nagi_arg_1: W\nagi_arg_2: other\n\nx',
  'x\nagi_arg_1: other\n\n200 result=0\nx',
])('a caller named %j cannot choose the key', async (calleridname) => {
  const { port, client } = await agentOn('agi');
  await client.setMany([
    ['k', 'mine'],
    ['other', 'theirs'],
  ]);
  expect(await agi(port, 'mcdget,V,k', { headers: { calleridname } })).toEqual({ V: 'mine', MCDRESULT: '0' });
  expect(await agi(port, 'mcddelete,k', { headers: { calleridname } })).toEqual({ MCDRESULT: '0' });
  expect([...(await client.getMany(['k', 'other'])).keys()]).toEqual(['other']);
});

test('a caller name that imitates the whole rest of the environment cannot choose the key', async () => {
  const { port, client } = await agentOn('agi');
  await client.setMany([
    ['k', 'mine'],
    ['other', 'theirs'],
  ]);
  const imitation = agiEnvironment('mcdget,W,other');
  const calleridname = `x\n${imitation.slice(imitation.indexOf('agi_callingpres'), -1)}`;
  expect(await agi(port, 'mcdget,V,k', { headers: { calleridname }, lateRest: true })).toEqual({
    MCDRESULT: '122',
  });
});

test('HANGUP and blank lines before a reply are passed over', async () => {
  const { port } = await agentOn('agi');
  expect(await agi(port, 'mcdset,k,v', { noise: 'HANGUP\n' })).toEqual({ MCDRESULT: '0' });
  expect(await agi(port, 'mcdget,V,k', { noise: '\nHANGUP\n' })).toEqual({ V: 'v', MCDRESULT: '0' });
});

test.each([
  '511 Command Not Permitted on a dead channel\n',
  '520-Invalid command syntax.\nUsage\n520 End of proper usage.\n',
])('after %j nothing claims success', async (noise) => {
  const { port } = await agentOn('agi');
  expect(await agi(port, 'mcdget,V,k', { noise })).not.toHaveProperty('MCDRESULT');
  expect(await agi(port, 'mcdget,V,k')).toEqual({ V: '', MCDRESULT: '16' });
});

test('lines come out alike wherever the stream is cut', () => {
  for (let seed = 0; seed < 50; seed++) {
    const random = seeded(seed);
    const lines = random.times(6, () => random.text(['agi_arg_1: ', '\r', '\xe9', ' ', 'x', '\0'], 5));
    for (const chunks of everySplit(Buffer.from(`${lines.join('\n')}\nrest`, 'latin1'))) {
      const splitter = new LineSplitter();
      expect(
        chunks.flatMap((chunk) => splitter.push(chunk)),
        `seed ${seed}`,
      ).toEqual(lines);
    }
  }
});
