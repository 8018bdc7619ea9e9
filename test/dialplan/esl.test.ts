import { expect, test } from 'vitest';
import { FrameParser } from '../../adapters/freeswitch/frames.js';
import { percentDecode, percentEncode } from '../../src/common/percent.js';
import { esl, recording } from '../rig/esl.js';
import { everySplit, seeded } from '../rig/random.js';
import { agentOn } from '../support/agents.js';

test('the recorded call, Latin-1 header and all, is answered as the recording shows to be safe', async () => {
  const { port, client } = await agentOn('esl');
  await client.set('did:4930100', "O'Hara 50%");
  expect((await esl(port)).applications).toEqual([
    'unset mcd_action',
    'unset mcd_key',
    'set app_disable_expand_variables=true',
    'set MCDVALUE=${url_decode(O%27Hara%2050%25)}',
    'set app_disable_expand_variables=',
    'set MCDRESULT=0',
  ]);
});

test('the four inputs are cleared, and app_disable_expand_variables is put back', async () => {
  const { port, client } = await agentOn('esl');
  await client.set('k', 'two\n\nlines');
  const kept = { app_disable_expand_variables: 'yes', MCDTTL: '5' };
  const { variables } = await esl(port, {
    ...kept,
    mcd_action: 'mcdget',
    mcd_key: 'k',
    mcd_value: 'x',
    mcd_var: 'V',
  });
  expect(variables).toEqual({ ...kept, V: 'two\n\nlines', MCDRESULT: '0' });
});

test.each(['${strepoch()}', 'a$${x}', '$\\{x}', '$\\\\{x}', "$\\'{x}", 'ARRAY::a|:b', 'a\0b'])(
  '%j gets 122',
  async (value) => {
    const { act, client } = await agentOn('esl');
    await client.set('k', value);
    expect(await act('mcdget', { variable: 'V', key: 'k' })).toEqual([122, '']);
  },
);

test.each([
  ['outbound', 11],
  ['inbound', 8],
])('the %s recording parses alike wherever it is cut', (direction, count) => {
  const stream = Buffer.from(
    recording(direction)
      .flatMap(({ from, text }) => (from === 'switch' ? text : []))
      .join(''),
  );
  const parse = (chunks) => {
    const parser = new FrameParser();
    return JSON.stringify(chunks.flatMap((chunk) => parser.push(chunk)));
  };
  const whole = parse([stream]);
  expect(JSON.parse(whole).filter(({ headers }) => headers['content-type'])).toHaveLength(count);
  for (const chunks of everySplit(stream)) expect(parse(chunks) === whole).toBe(true);
});

test('percent-encoding carries any bytes, and decoding never throws', () => {
  for (let seed = 0; seed < 500; seed++) {
    const bytes = seeded(seed).bytes(30);
    expect(percentEncode(bytes)).toMatch(/^[\w.%-]*$/);
    expect(percentDecode(percentEncode(bytes))).toEqual(bytes);
  }
  expect(percentDecode('50% off %zz%').toString()).toBe('50% off %zz%');
});
