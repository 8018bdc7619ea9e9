// Random views and lookups, each with the keys to read.
import { type Kind, QueryGenerator } from './queries.js';
import { NUMBERS, type Random, type Schema, TEXTS } from './schema.js';

const DIALLED = ['1', '19', '1191', '1995', '5', '91', '9115', '9991', '95'];

export interface GeneratedLookup {
  config: { key: string; query: string; longestPrefix?: string };
  /** The parameters of each key. */
  keys: string[][];
}

export function generateLookups(random: Random, schema: Schema, count: number) {
  const queries = new QueryGenerator(random, schema);
  const relations = [...schema.tables, ...schema.tables];
  const views = random.times(3, (at) => {
    const query = queries.select({ depth: at % 2, parameters: [], relations, outer: [] });
    relations.push(`view${at}`);
    return `create view view${at} as ${query}`;
  });
  const everyRow = (text: string) => `string_agg(${text}, ' ' order by ${text})`;
  const patternOf = (at: number, parameters: unknown[]) =>
    `q${at}/${parameters.map((_, n) => `{p${n}}`).join('/')}`;

  function plain(at: number): GeneratedLookup {
    const parameters = random.times(random.pick([1, 1, 1, 2]), () =>
      random.pick<Kind>(['number', 'number', 'text']),
    );
    const context = { depth: random.pick([0, 1, 1, 1, 2]), parameters, relations, outer: [] };
    const rows = `(${queries.select(context, [...parameters.keys()])}) result`;
    const text = queries.spell(queries.rowOf('result'));
    const query = random.pick([
      `select ${everyRow(text)} from ${rows}`,
      `select ${everyRow(text)} from ${rows}`,
      `select ${everyRow(queries.rowOf('result').v.concat('::text'))} from ${rows}`,
      `select ${text} from ${rows} order by 1 desc`,
    ]);
    const [first, second] = parameters.map((kind) => (kind === 'text' ? TEXTS : NUMBERS));
    const keys = first.flatMap((one) => second?.slice(0, 2).map((two) => [one, two]) ?? [[one]]);
    return { config: { key: patternOf(at, parameters), query }, keys };
  }

  function byPrefix(at: number): GeneratedLookup {
    const tenants = random.pick([[[]], [['1'], ['2']]]);
    const given = (number: number) => (at % 16 ? `any ($${number})` : `$${number}`);
    const route = queries.rowOf('routes');
    const other = queries.item({ depth: random.below(2), parameters: [], relations, outer: [] });
    const join = `${random.pick(['', 'left'])} join ${other.sql} on ${queries.link(route, other.row)}`;
    const tenant = random.pick([
      `${route.a} = $1`,
      `${route.a} = $1`,
      `${route.b} >= $1`,
      `${other.row.a} = $1`,
    ]);
    const query = `select ${everyRow(`concat(${route.v}, '-', ${other.row.v})`)} from routes ${join}
      where ${tenants.length > 1 ? `${tenant} and prefix = ${given(2)}` : `prefix = ${given(1)}`}`;
    const keys = tenants.flatMap((own) => DIALLED.map((number) => [...own, number]));
    return { config: { key: patternOf(at, keys[0]), query, longestPrefix: 'routes.prefix' }, keys };
  }

  return {
    views: views.join(';\n'),
    lookups: random.times(count, (at) => (at % 8 ? plain(at) : byPrefix(at))),
  };
}
