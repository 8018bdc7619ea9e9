// The triggers and the seal of one table, for lookups with `watch: auto`.
import { createHash } from 'node:crypto';
import { type LookupEntry, ofKind } from '../formats/catalogue.js';
import { literal, textArray } from '../formats/literals.js';
import { rowsSubject, versionSubject } from '../formats/seal-names.js';
import { retiring, sealing } from './seals.js';
import type { Step } from './step.js';
import { inOrder, TABLE_TOPICS, type TableContext, type TablePlan, triggersFit } from './table-plan.js';
import { planTriggers, type TriggerSet, tagOf } from './trigger-steps.js';
import { changeFunctions } from './triggers/change-functions.js';

export function planRows({ table, entries, seals, installed }: TableContext): TablePlan {
  const lookups = ofKind(entries, 'lookup');
  const dependenciesOf = ({ auto }: LookupEntry) =>
    auto?.dependencies.filter((each) => each.table === table.name) ?? [];
  const names = new Set(table.columns.map(({ name }) => name));
  const fitting = lookups.filter((entry) =>
    dependenciesOf(entry).every(({ columns = [], sources }) =>
      [...columns, ...sources].every((name) => names.has(name)),
    ),
  );
  const tag = tagOf('rows', table.name);
  const subject = rowsSubject(table.name);
  const seal = seals.get(subject);
  const set: TriggerSet = {
    purpose: 'rows',
    wasMigrated: Boolean(seal?.cause),
    table,
    functions: changeFunctions(table, fitting.flatMap(dependenciesOf), tag),
  };
  const triggers = planTriggers(set, installed.get(tag));

  // The new functions leave their columns out, so they must stay in doubt even if those come back.
  const steps: Step[] = lookups
    .filter((entry) => !fitting.includes(entry) && seals.get(versionSubject(entry.id))?.cause === null)
    .map(({ id, key }) => ({
      reason: `lookup ${key} reads a column of ${table.name} that is gone`,
      sql: `update mcd.seals set broken = ${literal(`a column of ${table.name} is gone`)} where subject = ${literal(versionSubject(id))};`,
    }));

  if (seal && !seal.cause && !triggers.changesTriggers) {
    // Only the functions' digests change, so whatever else breaks the seal meanwhile still does.
    const md5 = (body: string) => createHash('md5').update(body).digest('hex');
    const last = triggers.own.at(-1);
    if (last)
      last.sql += triggers.replaced
        .map(
          ({
            from,
            to,
          }) => `\nupdate mcd.sealed_facts set state = replace(state, '${md5(from)}', '${md5(to)}')
  where subject = ${literal(subject)} and topic = 'triggers ${tag}';`,
        )
        .join('');
    return inOrder(set, triggers, steps);
  }

  // Rows may have changed unseen, also under the lookups of other owners.
  const cached = lookups.map(({ id }) => id).filter((id) => seals.has(versionSubject(id)));
  const renewing = `update mcd.seals set epoch = gen_random_uuid() where subject = any (${textArray(cached.map(versionSubject))});`;
  steps.push({
    reason: seal?.cause ?? `the rows of ${table.name} are not watched`,
    done: { what: seal ? 'renewed watches' : 'started watching', name: table.name },
    sql: [
      sealing(subject, [], [], { [table.name]: [...TABLE_TOPICS, `triggers ${tag}`] }),
      ...(cached.length > 0 ? [renewing, retiring(cached)] : []),
    ].join('\n'),
    stillFits: triggersFit(set),
  });
  // The lookups stay sealed, and so wait for no writer that has run a function which somebody had tampered with.
  for (const { lock } of triggers.own) if (lock && cached.length > 0) lock.onlyInScript = false;
  return inOrder(set, triggers, steps);
}
