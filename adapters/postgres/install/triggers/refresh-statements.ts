// The statements that queue a table's changes for `refresh`.
import type { Source as RefreshSource } from '../../../../src/refresh/targets.js';
import { EVERYTHING, refreshKeyStart } from '../../formats/refresh-keys.js';
import { type Change, type Expression, enqueue, jsonKey, literal, utf8 } from './sql-pieces.js';
import { keysOfChange } from './watch-statements.js';

const everything = ({ id }: RefreshSource) => literal(refreshKeyStart(id) + EVERYTHING);

export function refreshStatement(
  sources: RefreshSource[],
  change: Change,
  textOf: (column: string) => Expression,
  encoding: string,
): string {
  const selects = sources.flatMap((source) => {
    const { id, keyColumns, columns } = source;
    const key =
      keyColumns.length === 0
        ? () => everything(source)
        : jsonKey(refreshKeyStart(id), keyColumns.map(textOf), everything(source), encoding);
    return keysOfChange(key, columns?.map(textOf), change);
  });
  return enqueue(selects, encoding);
}

export function refreshAllStatement(source: RefreshSource): string {
  return `insert into mcd.outbox (key) values (${utf8(everything(source), 'UTF8')})`;
}
