// What the functions in a query may depend on besides their arguments.
import { isBadQuery, isFault } from '../connection/faults.js';
import type { Queryable, Session } from '../connection/session.js';
import { callsByName, readBodyWords } from './body-words.js';
import { type ClockSigns, clockSigns } from './clock.js';
import { unknownKind } from './known-nodes.js';
import { type CatalogObject, objectsIn } from './meaning.js';
import { Node, nodesIn, parseNodeTree } from './node-tree.js';
import {
  describeTree,
  FIRST_USER_OID,
  type QueryTree,
  ROUTINE_FIELDS,
  readBodyTrees,
  readQueryTree,
} from './query-tree.js';
import { constantText } from './row-expression.js';
import { findScans } from './scans.js';

const CLOCK_FUNCTIONS =
  /^(now|(clock|statement|transaction)_timestamp|timeofday|current_(date|time|timestamp)|localtime(stamp)?)$/;
/** Stable by PostgreSQL's word, yet they read tables, the catalog or the session. */
const PRYING_FUNCTIONS =
  /^(pg_(?!sleep|typeof|size_|input_)|has_|to_reg|lo_|txid_|inet_(client|server)|current_|session_user|system_user|getpgusername|enum_(range|first|last)|ts_(stat|rewrite)|format_type|row_security)|_to_xml|_description$/;
/** SQLValueFunction.op: below this are CURRENT_DATE and its kin, and from it on CURRENT_USER and its kin. */
const FIRST_SESSION_VALUE = 9;
/** Query.commandType */
const SELECT = 1;

const DESCRIBE = `
  select p.oid::int8::float8 as oid, format('%s.%I', pronamespace::regnamespace, proname) as name, proname as "bareName",
         p.oid < ${FIRST_USER_OID} as "builtIn", provolatile as volatility, lanname as language, pronargs as arguments,
         exists (select from pg_depend where (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')) as "inExtension",
         case when p.oid >= ${FIRST_USER_OID} and lanname in ('sql', 'plpgsql') then
           coalesce(nullif(prosrc, ''), substring(pg_get_functiondef(p.oid) from '\\n(?:RETURN|BEGIN ATOMIC).*')) end as source,
         (select substring(setting from '^search_path=(.*)') from unnest(proconfig) setting where setting ~ '^search_path=') as path,
         proargdefaults::text as defaults,
         (select array_remove(array[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn,
            aggmfinalfn]::oid[]::int8[]::float8[], 0::float8) from pg_aggregate where aggfnoid = p.oid) as steps
  from pg_proc p join pg_language l on l.oid = prolang where p.oid = any ($1) order by p.oid`;

interface Routine {
  oid: number;
  name: string;
  bareName: string;
  builtIn: boolean;
  volatility: 'i' | 's' | 'v';
  arguments: number;
  language: string;
  inExtension: boolean;
  source: string | null;
  path: string | null;
  /** The tree of its arguments' defaults, which are put into a call only after that has been parsed. */
  defaults: string | null;
  /** The functions that an aggregate is made of. */
  steps: number[] | null;
}

export interface RoutineInputs {
  /** The bare names of all that it may call, built in or not. */
  routineNames: string[];
  /** Those that users or extensions have made, also where only another of them makes the call. */
  userDefined: string[];
  /** Of those, the ones that may read tables. */
  opaque: string[];
  /** Of the user-defined, the ones that may write, or change the session. */
  volatile: string[];
  /** For each way to an opaque one, the names under which `reads` may list its tables. Its own is the first. */
  listedAs: string[][];
  /** Built-in functions whose result can change with no write to a table. */
  unwatchable: string[];
  readsClock: boolean;
  /** Whether a plan may hold as a constant what changes: `'now'`, or an IMMUTABLE call that reads a table or the clock. */
  foldsCalls: boolean;
  /** Whether it or a function has `FOR UPDATE`, or the like. */
  locksRows: boolean;
  /** What the functions' bodies name, as far as can be seen. */
  inBodies: { objects: CatalogObject[]; views: string[]; tables: string[] };
  /** Whether this role lacks the right to parse some body, so that another may find more. */
  wasDenied: boolean;
}

/** How the query gets to a function. */
interface Route {
  /** The aggregate that it is a part of, or the function that reads the view that calls it. */
  behind?: string;
  underImmutable?: boolean;
}

export async function findRoutineInputs(
  db: Session,
  catalog: Queryable,
  tree: QueryTree,
  settings: string[],
): Promise<RoutineInputs> {
  const search = new Search(
    db,
    catalog,
    settings.map((name) => name.toLowerCase()),
  );
  const nodes = [...nodesIn(tree.query)];
  if (nodes.some(isSessionValue)) search.found.unwatchable.push('current_user');
  search.noteClock(tree, nodes, {});
  await search.follow(search.callsIn(tree, nodes, {}), {});
  return search.result(nodes);
}

const isSessionValue = (node: Node) =>
  node.type === 'SQLVALUEFUNCTION' && node.number('op') >= FIRST_SESSION_VALUE;
const isRowLock = ({ type }: Node) => type === 'ROWMARKCLAUSE';
const unique = (names: string[]) => [...new Set(names)].sort();

/** A column of a view counts only if something reads it. */
function evaluatedNodes(tree: QueryTree): Node[] {
  const all = [...nodesIn(tree.query)];
  return tree.query.number('commandType') === SELECT && !all.some(unknownKind)
    ? findScans(tree).evaluated
    : all;
}

class Search {
  readonly found: RoutineInputs = {
    routineNames: [],
    userDefined: [],
    opaque: [],
    volatile: [],
    listedAs: [],
    unwatchable: [],
    readsClock: false,
    foldsCalls: false,
    locksRows: false,
    inBodies: { objects: [], views: [], tables: [] },
    wasDenied: false,
  };
  readonly #seen = new Set<string>();
  readonly #signs: ClockSigns[] = [];
  #hasUnparsedBody = false;
  #callsImmutable = false;

  constructor(
    readonly db: Session,
    readonly catalog: Queryable,
    readonly settings: string[],
  ) {}

  /** Less those that read one of the settings. A plan would keep what an IMMUTABLE function has read. */
  callsIn(tree: QueryTree, nodes: Node[], { underImmutable }: Route): number[] {
    const readsSetting = (node: Node) => {
      const [name] =
        tree.routines.get(node.number('funcid'))?.name === 'pg_catalog.current_setting'
          ? node.nodes('args')
          : [];
      return name && !underImmutable && this.settings.includes(constantText(tree, name)?.toLowerCase() ?? '');
    };
    return nodes
      .flatMap((node) => (readsSetting(node) ? [] : ROUTINE_FIELDS.map((field) => node.number(field))))
      .filter(Boolean);
  }

  result(queryNodes: Node[]): RoutineInputs {
    const { found } = this;
    const { objects, views, tables } = found.inBodies;
    // A text may be passed from one function to another before it is cast.
    const any = (sign: keyof ClockSigns) => this.#signs.some((signs) => signs[sign]);
    if (any('text') && (any('castsToTime') || (this.#hasUnparsedBody && any('hasTimes'))))
      this.#readsClock({ underImmutable: this.#callsImmutable });
    return {
      ...found,
      routineNames: unique(found.routineNames),
      userDefined: unique(found.userDefined),
      opaque: unique(found.opaque),
      unwatchable: unique(found.unwatchable),
      locksRows: found.locksRows || queryNodes.some(isRowLock),
      inBodies: { objects, views: unique(views), tables: unique(tables) },
    };
  }

  noteClock(tree: QueryTree, nodes: Node[], route: Route): void {
    const signs = clockSigns(tree, nodes);
    this.#signs.push(signs);
    this.found.foldsCalls ||= signs.literal;
    if (signs.literal || nodes.some((node) => node.type === 'SQLVALUEFUNCTION' && !isSessionValue(node)))
      this.#readsClock(route);
  }

  async follow(oids: number[], route: Route): Promise<void> {
    const name = (oid: number) => `${oid} ${route.behind} ${route.underImmutable ?? false}`;
    const fresh = [...new Set(oids)].filter((oid) => !this.#seen.has(name(oid)));
    if (fresh.length === 0) return;
    for (const oid of fresh) this.#seen.add(name(oid));
    for (const routine of await this.catalog.query<Routine>(DESCRIBE, [fresh])) {
      this.found.routineNames.push(routine.bareName);
      if (routine.builtIn) this.#noteBuiltIn(routine, route);
      else await this.#readRoutine(routine, route);
    }
  }

  #noteBuiltIn({ bareName, volatility, arguments: count }: Routine, route: Route): void {
    if (CLOCK_FUNCTIONS.test(bareName) || (bareName === 'age' && count === 1)) this.#readsClock(route);
    else if (
      volatility !== 'i' &&
      !bareName.startsWith('pg_sleep') &&
      (volatility === 'v' || PRYING_FUNCTIONS.test(bareName))
    )
      this.found.unwatchable.push(bareName);
  }

  async #readRoutine(routine: Routine, outer: Route): Promise<void> {
    const { name, volatility, inExtension, language, source, defaults, steps } = routine;
    this.found.userDefined.push(name);
    if (volatility === 'v') this.found.volatile.push(name);
    if (defaults !== null && !inExtension) {
      const row = new Node('ROWEXPR', new Map([['args', parseNodeTree(defaults)]]));
      await this.#readTree(await describeTree(this.catalog, row, ''), routine, outer);
    }
    // IMMUTABLE is only its author's word, which is good for an extension, and often given lightly in SQL.
    if (volatility === 'i' && (inExtension || language === 'c')) return;
    if (steps) return this.follow(steps, { ...outer, behind: outer.behind ?? name });

    const route = volatility === 'i' ? { ...outer, underImmutable: true } : outer;
    this.#callsImmutable ||= volatility === 'i';
    if (source === null) return this.#mayRead(routine, route);
    const trees =
      language === 'sql'
        ? await this.#unlessRefused(readBodyTrees(this.db, { ...routine, source }, this.catalog))
        : [];
    if (!trees?.length) return this.#readWords(routine, source, route);
    for (const tree of trees) await this.#readTree(tree, routine, route);
  }

  /** `tree` is a statement of the routine's, its defaults, or a view that it names. */
  async #readTree(tree: QueryTree, routine: Routine, route: Route): Promise<void> {
    const { inBodies } = this.found;
    const [all, nodes] = [[...nodesIn(tree.query)], evaluatedNodes(tree)];
    const relations = [...tree.relations.values()];
    for (const { name, kind } of relations) inBodies[kind === 'v' ? 'views' : 'tables'].push(name);
    inBodies.objects.push(...objectsIn(all));
    this.found.locksRows ||= all.some(isRowLock);
    if (relations.length > 0 || nodes.some(isSessionValue) || all.some(unknownKind))
      this.#mayRead(routine, route);
    this.noteClock(tree, nodes, route);

    // Whoever wrote `reads` need not know which functions a view calls.
    const hasView = relations.some(({ kind }) => kind === 'v');
    const isOwn = (oid: number) =>
      !hasView || callsByName(routine.source ?? '', tree.routines.get(oid)?.name ?? '');
    const calls = this.callsIn(tree, nodes, route);
    await this.follow(calls.filter(isOwn), route);
    await this.follow(
      calls.filter((oid) => !isOwn(oid)),
      { ...route, behind: route.behind ?? routine.name },
    );
  }

  async #readWords(routine: Routine, source: string, route: Route): Promise<void> {
    const { inBodies, routineNames } = this.found;
    const words = await readBodyWords(this.catalog, source, routine.path);
    this.#hasUnparsedBody = true;
    routineNames.push(...words.callNames);
    inBodies.objects.push(...words.objects);
    if (words.mayRead) this.#mayRead(routine, route);
    if (words.readsClock) this.#readsClock(route);
    await this.follow(words.calls, route);
    for (const { name, kind } of words.relations) {
      inBodies[kind === 'v' ? 'views' : 'tables'].push(name);
      const tree =
        kind === 'v' && (await this.#unlessRefused(readQueryTree(this.db, `table ${name}`, this.catalog)));
      if (tree) await this.#readTree(tree, routine, route);
    }
  }

  /** A body need not be valid until it is called, and one that is SECURITY DEFINER may name what this role cannot. */
  #unlessRefused<T>(parsing: Promise<T>): Promise<T | undefined> {
    return parsing.catch((error) => {
      if (!isBadQuery(error)) throw error;
      this.found.wasDenied ||= isFault(error, 'denied');
      return undefined;
    });
  }

  #mayRead({ name }: Routine, { behind, underImmutable = false }: Route): void {
    this.found.opaque.push(name);
    this.found.listedAs.push(behind ? [name, behind] : [name]);
    this.found.foldsCalls ||= underImmutable;
  }

  #readsClock({ underImmutable = false }: Route): void {
    this.found.readsClock = true;
    this.found.foldsCalls ||= underImmutable;
  }
}
