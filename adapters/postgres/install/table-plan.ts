// What the plans for a table's two sets of triggers have in common.
import { describeTable, type Table } from '../analysis/tables.js';
import { ignoring } from '../connection/faults.js';
import type { CatalogueEntry } from '../formats/catalogue.js';
import type { Seals } from './seals.js';
import type { Step } from './step.js';
import {
  type InstalledSet,
  planTriggers,
  readInstalledSets,
  type TriggerPlan,
  type TriggerSet,
  tagOf,
} from './trigger-steps.js';

export interface TableContext {
  table: Table;
  /** Those of the catalogue that concern the table. */
  entries: CatalogueEntry[];
  unlisted: Set<string>;
  seals: Seals;
  hasPast: boolean;
  encoding: string;
  installed: Map<string, InstalledSet>;
}

export interface TablePlan {
  name: string;
  steps: Step[];
  /** To be done after all else, since a long read of a table that is out of use holds them up. */
  tidying?: Step[];
  /** Why it is not for the repair to do. */
  needsOperator?: string;
  /** Why a listed watch or refresh does not work, even after the steps. */
  unfit?: string;
}

export const TABLE_TOPICS = ['identity', 'partitions', 'crashes', 'files', 'rewrite'];

export function inOrder({ purpose, table }: TriggerSet, triggers: TriggerPlan, sealSteps: Step[]): TablePlan {
  const transaction = `${purpose} ${table.name}`;
  return {
    name: table.name,
    steps: [
      ...triggers.preparing,
      ...[...triggers.own, ...sealSteps].map((step) => ({ ...step, transaction })),
    ],
    tidying: triggers.tidying,
    needsOperator: triggers.wasDisabled
      ? 'one of its triggers has been disabled'
      : triggers.changesTriggers && !table.owned
        ? 'this role does not own it'
        : undefined,
  };
}

/** Asked after the seal, so that a migration either shows here or breaks that. */
export function triggersFit(set: TriggerSet): Step['stillFits'] {
  return async (db) => {
    const table = await describeTable(db, set.table.name).catch(ignoring('setup'));
    const tag = tagOf(set.purpose, set.table.name);
    if (!table || JSON.stringify(table.columns) !== JSON.stringify(set.table.columns)) return false;
    return !planTriggers({ ...set, table }, (await readInstalledSets(db, tag)).get(tag)).changesTriggers;
  };
}
