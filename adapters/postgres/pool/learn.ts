// Works out, with the program's own rights, how one of its queries is kept true.
import { isDeepStrictEqual } from 'node:util';
import { messageOf, SetupError } from '../../../src/common/errors.js';
import type { Tag } from '../../../src/formats/stored-names.js';
import { analyze } from '../analysis/analyze.js';
import { isLinkable, refuseWhatCannotBeKnown } from '../analysis/auto-plan.js';
import { readDefinitions } from '../analysis/definitions.js';
import { dependenciesOf } from '../analysis/dependencies.js';
import { anchorsAlong, stepsOf } from '../analysis/paths.js';
import type { Anchor } from '../analysis/scope.js';
import { isBadQuery } from '../connection/faults.js';
import type { Session } from '../connection/session.js';
import { inReadOnlyTransaction } from '../connection/transactions.js';
import type { LearntRule } from '../formats/learnt.js';
import { digest } from '../formats/seal-names.js';
import { PARSE_LOCK_TIMEOUT } from '../trust/recheck.js';

const ANY_TEXT = /^\P{Cs}*$/u;
const INTEGER = /^(0|-?[1-9]\d*)$/;

/** For each type of parameter that can lead to a tag, the texts that are spelled as a trigger spells them. */
const SPELLINGS: Record<string, RegExp | undefined> = {
  text: ANY_TEXT,
  varchar: ANY_TEXT,
  citext: ANY_TEXT,
  anyenum: ANY_TEXT,
  bpchar: /^\P{Cs}*(?<! )$/u,
  int2: INTEGER,
  int4: INTEGER,
  int8: INTEGER,
  numeric: /^(?!-0\.?0*$)-?(0|[1-9]\d*)(\.\d+)?$/,
  uuid: /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/,
  bool: /^(true|false)$/,
  date: /^\d{4}-\d\d-\d\d$/,
};

const spellingOf = ({ parameterType, expression }: Anchor) =>
  expression ? undefined : SPELLINGS[parameterType.replace(/^.*\./, '')];

export interface Refusal {
  reason: string;
  /** Whether it is sure to write nothing, and to leave its session as it was. */
  isPure: boolean;
}

export interface Lesson {
  isPure: true;
  /** Differs if the query may give other answers. */
  meaning: string;
  tables: string[];
  /** Those tables, and the views that it reads them through. */
  relations: string[];
  rules: LearntRule[];
  tags: Tag[];
  /** For the parameters in those tags. */
  spellings: { parameter: number; isArray: boolean; pattern: RegExp }[];
}

/**
 * Runs nothing of the query. Rejects if PostgreSQL fails, or a table is locked. Without `keepsGuards`, its rules hold
 * none of its constants, and so clear more.
 */
export async function learn(
  db: Session,
  text: string,
  poolTables: string[],
  keepsGuards: boolean,
): Promise<Lesson | Refusal> {
  let isPure = false;
  try {
    return await inReadOnlyTransaction(db, async () => {
      await db.query(PARSE_LOCK_TIMEOUT);
      const analysis = await analyze(db, text);
      const [unseen] = [...analysis.opaque, ...analysis.volatile];
      isPure = !unseen && analysis.unwatchable.length + analysis.unknown.length === 0;
      const tables = [...new Set(analysis.paths.map(({ scan }) => scan.relation.name))];
      const [other] = tables.filter((table) => !poolTables.includes(table));
      if (other) throw new SetupError(`it reads ${other}, which is not in pool.tables`);
      if (unseen) throw new SetupError(`it calls ${unseen}, which may read or write tables`);
      if (analysis.readsClock) throw new SetupError('it reads the clock');
      if (analysis.routineNames.some((name) => name.startsWith('pg_sleep')))
        throw new SetupError('it sleeps');
      refuseWhatCannotBeKnown({ key: 'query', query: text }, { ...analysis, parameters: 0 }, 0);
      if (tables.length === 0) throw new SetupError('it reads no table');

      // A guard only narrows what is cleared, but one that the trigger does not pass on would clear everything.
      for (const { scan } of analysis.alternatives.flatMap(stepsOf))
        scan.guards = scan.guards.filter(({ column }) => keepsGuards && isLinkable(column));
      const dependencies = dependenciesOf(
        analysis.alternatives,
        'query',
        (anchor) => spellingOf(anchor) !== undefined,
      );
      const anchors = dependencies.flatMap(({ path }) => (path ? anchorsAlong(path) : []));
      const spellings = anchors.flatMap((anchor) => {
        const pattern = spellingOf(anchor);
        return pattern ? { parameter: anchor.parameter, isArray: anchor.element === true, pattern } : [];
      });
      const { digests } = await readDefinitions(db, analysis, []);
      return {
        isPure: true,
        meaning: digest(text, analysis.meaning, Object.entries(digests).sort()),
        tables,
        relations: [...tables, ...analysis.views],
        rules: dependencies.map(({ table, columns = [], sources, only, rule, joinPath }) => ({
          table,
          columns,
          ...(rule && { sources, only, tag: rule.tag, joinPath }),
        })),
        tags: unique(dependencies.flatMap(({ rule }) => (rule ? [rule.tag] : []))),
        spellings: unique(spellings),
      };
    });
  } catch (error) {
    if (!isBadQuery(error)) throw error;
    // PostgreSQL's message may quote a value.
    const reason =
      error instanceof SetupError ? messageOf(error).split('; ')[0] : 'it is not one valid SELECT';
    return { reason: reason ?? '', isPure };
  }
}

const unique = <T>(all: T[]) =>
  all.filter((one, at) => all.findIndex((other) => isDeepStrictEqual(one, other)) === at);
