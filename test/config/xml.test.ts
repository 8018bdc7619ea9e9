import { expect, test } from 'vitest';
import { elements, parseXml } from '../../src/client/importers/xml.js';
import { ConfigError } from '../../src/index.js';
import { seeded } from '../rig/random.js';

const SAMPLE = `<!DOCTYPE a [ <!ENTITY host "one"> ]>
<A><?pi <b/> ?><![CDATA[ <b v="no"/> ]]> text
  <B V = ' &host;:1 > &amp;&#50;&#x33; &other; '
  /><c><b v=""></B ></c>
</a>`;

test('elements come with their attributes and lines', () => {
  const found = elements(parseXml(SAMPLE, 'f'), 'b').map(({ attributes, line }) => [
    attributes.get('v'),
    line,
  ]);
  expect(found).toEqual([
    ['one:1 > &23 &other;', 3],
    ['', 4],
  ]);
});

const growing = Array.from({ length: 30 }, (_, at) => `<!ENTITY e${at + 1} "&e${at};&e${at};">`).join('');

test.each([
  ['<a>\n<b>\n</a>', 'f:3: not valid XML: expected </b> for line 2, not </a>'],
  ['<a>\n<b/>', 'f:1: not valid XML: <a> is never closed'],
  ['</a>', '</a> closes nothing'],
  ['\n<a v=1/>', 'f:2: not valid XML: expected name="value" or the end of <a>'],
  ['<a v="1" V="2"/>', '<a> has V twice'],
  ['<a>1 < 2</a>', 'expected a tag after "<"'],
  ['<a>'.repeat(101), 'nested more than 100 deep'],
  [growing, 'its entities come to too much'],
])('refusal %#', (xml, message) => {
  expect(() => parseXml(xml, 'f')).toThrow(message);
});

test('a text that is cut or damaged anywhere is read, or refused with a ConfigError', () => {
  for (let at = 0; at < SAMPLE.length; at++) {
    const noise = seeded(at).text([...'<>/"\'=&;![? a'], 4);
    for (const xml of [SAMPLE.slice(0, at), SAMPLE.slice(0, at) + noise + SAMPLE.slice(at + 1)]) {
      try {
        parseXml(xml, 'f');
      } catch (error) {
        expect(error, xml).toBeInstanceOf(ConfigError);
      }
    }
  }
});
