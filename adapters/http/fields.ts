import type { ByteString } from '../../src/common/bytes.js';
import { percentDecode, percentDecodeBytes } from '../../src/common/percent.js';
import { Refusal } from './refusal.js';

const NAMES = ['key', 'value', 'ttl', 'call', 'raw', 'switch', 'amount'] as const;

type Name = (typeof NAMES)[number];
export type Fields = Partial<Record<Name, Buffer>>;

const isName = (name: string): name is Name => NAMES.includes(name as Name);

/** Decodes a form's values to bytes, which URLSearchParams cannot. */
export function pairsIn(form: ByteString): [name: string, value: Buffer][] {
  const pairs: [string, Buffer][] = [];
  for (const pair of form.replaceAll('+', ' ').split('&')) {
    const equals = pair.includes('=') ? pair.indexOf('=') : pair.length;
    if (pair) pairs.push([percentDecodeBytes(pair.slice(0, equals)), percentDecode(pair.slice(equals + 1))]);
  }
  return pairs;
}

/** An unknown or repeated field is refused, since it is a typo, or a caller's text that was not encoded. */
export function parseFields(form: ByteString): Fields {
  const fields: Fields = {};
  for (const [name, value] of pairsIn(form)) {
    if (!isName(name)) throw new Refusal(400, `an unknown field; there are ${NAMES.join(', ')}`);
    if (fields[name]) throw new Refusal(400, `the field ${name} is given twice`);
    fields[name] = value;
  }
  return fields;
}
