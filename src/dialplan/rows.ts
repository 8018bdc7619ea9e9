// Reads the JSON of a lookup with several columns. JSON.parse would turn 0.0125 into a float, and 1.50 into 1.5.
import { percentEncode } from '../common/percent.js';

/** A NULL has no text. */
export type Columns = [name: string, text: string | undefined][];

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{}:,]|[^\s"[\]{}:,]+/g;

/** Of one object, or of an array of them. Undefined for any other text. */
export function parseRows(json: string): { rows: Columns[]; isArray: boolean } | undefined {
  const parsed = tryParsing(json);
  const isArray = Array.isArray(parsed);
  const isRow = (row: unknown) => typeof row === 'object' && row !== null && !Array.isArray(row);
  if (!(isArray ? parsed : [parsed]).every(isRow)) return undefined;
  const rows: Columns[] = [];
  const rowDepth = isArray ? 2 : 1;
  let [depth, member] = [0, [] as string[]];
  for (const [token] of json.matchAll(TOKEN)) {
    if (depth === rowDepth && (token === ',' || token === '}')) {
      const [name, _colon, ...value] = member;
      if (name) rows.at(-1)?.push([JSON.parse(name), textOf(value.join(''))]);
      member = [];
    } else if (depth >= rowDepth) member.push(token);
    else if (token === '{') rows.push([]);
    depth += Number(token === '{' || token === '[') - Number(token === '}' || token === ']');
  }
  return { rows, isArray };
}

const textOf = (json: string): string | undefined =>
  json === 'null' ? undefined : json[0] === '"' ? JSON.parse(json) : json;

function tryParsing(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

export function toForm(columns: Columns): string {
  const encode = (text = '') => percentEncode(Buffer.from(text));
  return columns.map(([name, text]) => `${encode(name)}=${encode(text)}`).join('&');
}
