// Whether the hand-written watches clear a lookup's keys after every change that can affect them.
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Lookup, Watch } from '../../../src/config/schema.js';
import type { Queryable } from '../connection/session.js';
import type { Analysis } from './analyze.js';
import type { Scan } from './scope.js';
import { describeTable, findColumn, type Table } from './tables.js';

export interface HandWatches {
  table: Table;
  watches: Watch[];
}

export async function groupByTable(db: Queryable, watches: Watch[]): Promise<HandWatches[]> {
  const groups = new Map<string, HandWatches>();
  for (const watch of watches) {
    const table = await describeTable(db, watch.table);
    groups.set(table.name, { table, watches: [...(groups.get(table.name)?.watches ?? []), watch] });
  }
  return [...groups.values()];
}

/** What stands in the way of a proof. Empty if there is one. */
export function gapsInWatches(lookup: Lookup, analysis: Analysis, watched: HandWatches[]): string[] {
  const gaps = analysis.paths.flatMap(({ scan }) => gapInScan(lookup, scan, watched) ?? []);
  return [...new Set([...gaps, ...gapsBesideTables(analysis)])];
}

/** What the result depends on that no watch can see. */
export function gapsBesideTables({ opaque, unwatchable, readsClock, unknown }: Analysis): string[] {
  return [
    ...unknown.map((name) => `its parse tree has a part that this mcdbridge does not know (${name})`),
    ...opaque.map((name) => `it calls ${name}, which may read tables`),
    ...unwatchable.map((name) => `it uses ${name}, which changes with no write`),
    ...(readsClock ? ['it reads the clock'] : []),
  ];
}

/** Undefined if the watches clear the key after every change to the rows that this mention of a table reads. */
export function gapInScan({ key }: Lookup, scan: Scan, watched: HandWatches[]): string | undefined {
  const { name } = scan.relation;
  const pattern = parseKeyTemplate(key);
  const covering = watched.filter(({ table }) => table.name === name || table.descendants.includes(name));
  if (covering.length === 0) return `it reads ${name}, which no watch covers`;

  const comparedColumns = covering.flatMap(({ table, watches }) => {
    const buildsKey = (template: string) => {
      const { literals, names } = parseKeyTemplate(template);
      const isAnchor = (written: string, at: number) =>
        scan.anchors.some(
          ({ column, parameter, likeness }) =>
            parameter === at && likeness === 'exact' && column.name === findColumn(table, written).name,
        );
      return literals.join('\0') === pattern.literals.join('\0') && names.every(isAnchor) ? [names] : [];
    };
    return watches.flatMap(({ keys, columns }) =>
      keys
        .flatMap(buildsKey)
        .map((names) => columns && [...names, ...columns].map((written) => findColumn(table, written).name)),
    );
  });
  if (comparedColumns.length === 0) return `it reads rows of ${name} from which no watch can build its key`;
  const missed = [...scan.columns].filter((column) =>
    comparedColumns.every((compared) => compared && !compared.includes(column)),
  );
  return missed.length > 0
    ? `it reads ${missed.join(', ')} of ${name}, which the watch's "columns" leaves out`
    : undefined;
}
