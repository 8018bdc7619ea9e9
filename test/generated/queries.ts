// Random queries. Every SELECT gives the tables' four columns, so that any of them can stand in for a table.
import type { Random, Schema } from './schema.js';

export type Kind = 'number' | 'text';

/** The SQL for each column of a FROM item. */
export type Row = Schema['columns'] & { isTable?: boolean };

/** What a SELECT may refer to. */
export interface Context {
  depth: number;
  parameters: Kind[];
  relations: string[];
  outer: Row[];
}

export class QueryGenerator {
  #names = 0;

  constructor(
    readonly random: Random,
    readonly schema: Schema,
  ) {}

  /**
   * A row as text. Of equal values such as 1 and 1.0, PostgreSQL may keep either, so their spelling is left out
   * wherever it could reach an answer.
   */
  spell({ a, b, s, v }: Row): string {
    return `row(${a}::int, ${b}::int, ${this.schema.citext ? `lower(${s})` : `${s}::text`}, ${v})::text collate "C"`;
  }

  rowOf(alias: string): Row {
    const { a, b, s, v } = this.schema.columns;
    return { a: `${alias}.${a}`, b: `${alias}.${b}`, s: `${alias}.${s}`, v: `${alias}.${v}` };
  }

  /** `anchors` are the parameters that this SELECT must compare with one of its columns. */
  select(context: Context, anchors: number[] = []): string {
    const { random } = this;
    const roll = context.depth > 0 ? random.below(12) : -1;
    const inner = { ...context, depth: context.depth - 1 };
    if (roll === 0 || roll === 1) {
      const operation = random.pick(['union', 'union all', 'union all', 'except', 'except all', 'intersect']);
      return `(${this.select(inner, anchors)}) ${operation} (${this.select(inner, random.below(4) ? anchors : [])})`;
    }
    if (roll !== 2 && roll !== 3) return this.#plainSelect(context, anchors);
    const name = `w${this.#names++}`;
    const body =
      roll === 2
        ? `${name} as ${random.pick(['', 'materialized'])} (${this.select(inner)})`
        : this.#recursive(name, inner);
    const relations = [name, name, random.pick(context.relations)];
    return `with ${body} ${this.#plainSelect({ ...inner, relations }, anchors)}`;
  }

  /** A table, a view or a subquery. */
  item(context: Context): { sql: string; row: Row } {
    const alias = `r${this.#names++}`;
    if (context.depth > 0 && this.random.below(5) < 2)
      return {
        sql: `(${this.select({ ...context, depth: context.depth - 1 })}) ${alias}`,
        row: this.rowOf(alias),
      };
    const name = this.random.pick(context.relations);
    return {
      sql: `${name} ${alias}`,
      row: { ...this.rowOf(alias), isTable: this.schema.tables.includes(name) },
    };
  }

  link(left: Row, right: Row): string {
    const { random } = this;
    if (random.below(12) === 0) return `(${left.a} = ${right.a} or ${left.b} = ${this.#number(right)})`;
    if (random.below(5)) return this.#equal(this.#number(left), this.#number(right));
    return random.below(2) ? this.#equal(left.s, right.s) : `lower(${left.s}) = lower(${right.s})`;
  }

  #recursive(name: string, context: Context): string {
    const [start, step, own] = [this.item(context), this.item({ ...context, depth: 0 }), this.rowOf(name)];
    const asText = this.schema.citext ? '::citext' : ' collate "default"';
    const cast = ({ a, b, s, v }: Row) => `${a}::int, ${b}::int, lower(${s})${asText}, ${v}::int`;
    const { a, b, s, v } = this.schema.columns;
    const where = context.parameters.length > 0 ? `where ${this.#anchor(context, 0, start.row)}` : '';
    return `recursive ${name} (${a}, ${b}, ${s}, ${v}) as (select ${cast(start.row)} from ${start.sql} ${where}
      union select ${cast(step.row)} from ${name} join ${step.sql} on ${this.#equal(own.b, step.row.a)})`;
  }

  #plainSelect(context: Context, anchors: number[]): string {
    const { random } = this;
    const unplaced = [...anchors];
    const { sql, rows, tests } = this.#from(context, unplaced);
    const any = () => random.pick(rows);
    for (const at of unplaced) tests.push(this.#anchor(context, at, random.below(2) ? rows[0] : any()));
    if (context.outer.length > 0 && random.below(6)) tests.push(this.link(any(), random.pick(context.outer)));
    if (random.below(3) === 0) tests.push(this.#test(context, rows));
    const from = `from ${sql}${tests.length > 0 ? ` where ${tests.join(' and ')}` : ''}`;

    const row = { a: this.#number(any()), b: this.#number(any()), s: any().s, v: rows.at(-1).v };
    const { a, b, s, v } = row;
    const list = (changes = {}) =>
      Object.entries({ ...row, ...changes }).map(([name, sql]) => `${sql} as ${this.schema.columns[name]}`);
    const sum = `sum(${v})::int`;
    const order = `${v}, ${this.spell(row)}`;
    const shapes = [
      () => `select distinct ${list()} ${from}`,
      () => `select ${list({ b: `max(${b})`, v: sum })} ${from} group by ${a}, ${s}`,
      () =>
        `select ${list({ b: 'count(*)', s: `min(${s})`, v: sum })} ${from} group by ${a} having ${sum} > 20`,
      () => `select ${list({ a: `min(${a})`, b: `max(${b})`, s: `max(${s})`, v: sum })} ${from}`,
      () => `select ${list({ v: sum })} ${from} group by grouping sets ((${a}, ${s}), (${b}), ())`,
      () => `select distinct on (${a}) ${list()} ${from} order by ${a}, ${order}`,
      () =>
        `select ${list({ v: `(sum(${v}) over (${random.pick(['', `partition by ${a}`, `order by ${b}`])}))::int` })} ${from}`,
      () => `select ${list()} ${from} order by ${order} ${random.pick(['limit 1', 'limit 3', 'offset 1'])}`,
      () => `select ${list({ a: `coalesce(${a}, 1)`, b: `5 - ${b}` })} ${from}`,
      () => `select ${list({ v: this.#subquery(context, rows, (inner) => `sum(${inner.v})::int`) })} ${from}`,
    ];
    return random.below(5) < 2 ? `select ${list()} ${from}` : random.pick(shapes)();
  }

  /** May take one of the anchors into the condition of a join, where an outer one treats it otherwise. */
  #from(context: Context, anchors: number[]): { sql: string; rows: Row[]; tests: string[] } {
    const { random } = this;
    const first = this.item({ ...context, outer: [] });
    const [rows, tests] = [[first.row], [] as string[]];
    let { sql } = first;
    const joins = random.pick(context.depth > 0 ? [0, 1, 1, 2] : [0, 0, 1]);
    for (let at = 1; at <= joins; at++) {
      const kind = random.pick([
        '',
        '',
        '',
        'left',
        'left',
        'left',
        'right',
        'right',
        'full',
        'cross',
        'lateral',
      ]);
      if (kind === 'lateral') {
        const alias = `r${this.#names++}`;
        const inner = this.select({ ...context, depth: 0, outer: [...rows] });
        sql += ` ${random.pick(['', 'left'])} join lateral (${inner}) ${alias} on true`;
        rows.push(this.rowOf(alias));
        continue;
      }
      const next = this.item({ ...context, outer: [] });
      const before = random.pick(rows);
      // PostgreSQL runs a full join only on a plain equality.
      const link = kind === 'full' ? this.#equal(before.a, next.row.b) : this.link(before, next.row);
      rows.push(next.row);
      if (kind === 'cross') {
        sql += ` cross join ${next.sql}`;
        tests.push(link);
      } else if (joins === 1 && random.below(4) === 0) {
        const { a } = this.schema.columns;
        sql += ` ${kind} join ${next.sql} using (${a})`;
        rows[0] = { ...first.row, a, isTable: false };
      } else {
        const more = random.below(3) ? '' : ` and ${this.#test({ ...context, depth: 0 }, rows)}`;
        const anchored = anchors.length > 0 && random.below(3) === 0;
        const anchor = anchored ? ` and ${this.#anchor(context, anchors.pop(), random.pick(rows))}` : '';
        sql += ` ${kind} join ${next.sql} on ${link}${anchor}${more}`;
      }
    }
    return { sql, rows, tests };
  }

  #test(context: Context, rows: Row[]): string {
    const { random } = this;
    const [row, other] = [random.pick(rows), random.pick(rows)];
    const anchor = () =>
      context.parameters.length > 0
        ? this.#anchor(context, random.below(context.parameters.length), row)
        : `${row.v} > 30`;
    const not = random.pick(['', '', 'not']);
    return random.pick([
      anchor,
      anchor,
      () => `(${anchor()} or ${other.v} < 30)`,
      () => `not (${anchor()})`,
      () => `${row.v} is ${not} null`,
      () => `${row.a} = ${other.b}`,
      () => `${row.a} is not distinct from ${other.b}`,
      () =>
        `${not} exists ${this.#subquery(context, rows, (inner) => random.pick([inner.v, inner.v, 'count(*)']))}`,
      () =>
        `${this.#number(row)} ${not} in ${this.#subquery(context, random.pick([[], rows]), (inner) => inner.a)}`,
      () =>
        `${this.#number(row)} in (select ${this.schema.columns.b} from (${this.select({ ...context, depth: 0 })}) x)`,
      () =>
        `${this.#number(row)} = (select ${this.schema.columns.b} from (${this.select({ ...context, depth: 0 }, [...context.parameters.keys()])}) x order by 1 limit 1)`,
      () => `${row.v} >= all ${this.#subquery(context, rows, (inner) => inner.v)}`,
    ])();
  }

  #subquery(context: Context, outer: Row[], output: (row: Row) => string): string {
    const { random, schema } = this;
    const { sql, row } = this.item({ ...context, depth: context.depth - 1, outer: [] });
    const tests = outer.length > 0 ? [this.link(row, random.pick(outer))] : [];
    if (tests.length === 0 || random.below(3) === 0) tests.push(this.#test({ ...context, depth: 0 }, [row]));
    const selected = output(row);
    const limit = selected === row.a && random.below(3) === 0 ? ' order by 1 limit 2' : '';
    return `(select ${selected} as ${schema.columns.v} from ${sql} where ${tests.join(' and ')}${limit})`;
  }

  #anchor({ parameters }: Context, at: number, row: Row): string {
    const { random } = this;
    if (parameters[at] === 'number') {
      const [column, given] = [this.#number(row), `$${at + 1}`];
      const [other, constant] = [this.#number(row), 1 + random.below(4)];
      if (random.below(4) === 0)
        return random.pick([
          `(${column} = ${given} or ${other} = ${given})`,
          `(${column} = ${given} or ${other} is null)`,
          `(${given} = ${column} or ${other} = ${constant} and ${row.v} > 30)`,
          `${column} in (${given}, ${constant})`,
          `${given} in (${row.a}, ${row.b})`,
          `coalesce(${row.a}, ${row.b}, ${constant}) = ${given}`,
          `${row.a} * ${row.b} = ${given}`,
        ]);
      if (random.below(8)) return this.#equal(column, given);
      return random.pick([`${column} >= ${given}`, `${column} <> ${given}`, `${column} + 1 = ${given}`]);
    }
    const given = `$${at + 1}${this.schema.citext ? '::citext' : ''}`;
    return random.pick([
      this.#equal(row.s, given),
      this.#equal(row.s, given),
      `lower(${row.s}) = lower(${given})`,
      `upper(${row.s}) = ${given}`,
      `${row.s} in (${given}, 'x')`,
      `concat(left(lower(${row.s}), 1), '') = ${given}`,
      `${row.s} = lower(${given})${this.schema.citext ? '::citext' : ''}`,
      `lower(${row.s}) like ${given} || '%'`,
      row.isTable ? `${row.a}::text = ${given}` : this.#equal(row.s, given),
    ]);
  }

  #number(row: Row): string {
    return this.random.below(3) ? row.a : row.b;
  }

  #equal(left: string, right: string): string {
    return this.random.below(2) ? `${left} = ${right}` : `${right} = ${left}`;
  }
}
