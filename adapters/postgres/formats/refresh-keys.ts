// What a trigger queues in the outbox for `refresh`. It is part of the stored format:
//
//   mcdbridge:refresh:<source id>:<JSON array>   the texts that name a changed object; none for everything
import { isUtf8 } from 'node:buffer';
import { OWN_KEYS } from '../../../src/client/placement/keys.js';

const START = Buffer.from(`${OWN_KEYS}refresh:`);
const ID_LENGTH = 12;
export const EVERYTHING = '[]';

export const refreshKeyStart = (sourceId: string) => `${START}${sourceId}:`;

/** How a table's seal lists a source. */
export const sourceDefinition = (sourceId: string) => `refresh ${sourceId}`;
export const sourceIn = (definition: string) => /^refresh (.+)/.exec(definition)?.[1];

/** Undefined for any other key. An object that cannot be read stands for everything. */
export function parseRefreshKey(key: Buffer | null): { source: string; object: string } | undefined {
  if (!key || key[0] !== START[0] || !key.subarray(0, START.length).equals(START)) return undefined;
  const source = key.toString('latin1', START.length, START.length + ID_LENGTH);
  if (!/^[0-9a-f]{12}$/.test(source)) return undefined;
  const object = key.subarray(START.length + ID_LENGTH + 1);
  return { source, object: isUtf8(object) && isTexts(String(object)) ? String(object) : EVERYTHING };
}

function isTexts(json: string): boolean {
  try {
    const texts: unknown = JSON.parse(json);
    return Array.isArray(texts) && texts.every((text) => typeof text === 'string');
  } catch {
    return false;
  }
}
