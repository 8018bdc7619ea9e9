// Several actions in one request.
import { ignore } from '../common/errors.js';
import type { ActionDeadline } from './action-deadline.js';
import { type ActionRequest, type CanCarry, failure, type Outcome, runAction } from './outcome.js';
import { type AgentOptions, countAction } from './perform.js';
import { Result } from './results.js';

/** Actions on one key run in their order, and the others side by side. Never rejects. */
export async function runBatch(
  batch: { request: ActionRequest; canCarry: CanCarry }[],
  deadline: ActionDeadline,
  options: AgentOptions,
): Promise<{ outcomes: Outcome[]; isRefused: boolean; undo(): Promise<unknown> }> {
  const startedAt = performance.now();
  const lastOnKey = new Map<string | undefined, Promise<Outcome>>();
  const running: Promise<Outcome>[] = [];
  const outcomes = await Promise.all(
    batch.map(({ request, canCarry }) => {
      const key = request.key?.toString('latin1');
      const run = () =>
        deadline
          .limit(() => {
            const work = runAction(request, canCarry, options.services);
            running.push(work);
            return work;
          })
          .catch((error) => failure(request, error, options.log));
      const outcome = lastOnKey.get(key)?.then(run) ?? run();
      lastOnKey.set(key, outcome);
      return outcome;
    }),
  );
  for (const [at, { request }] of batch.entries())
    countAction(options, request.name, (outcomes[at] as Outcome).result, startedAt);

  // An action that is past the deadline may still take its slot.
  let undoing: Promise<unknown> | undefined;
  const undo = () =>
    (undoing ??= Promise.allSettled(running.map((work) => work.then((done) => done.undo?.()))));
  const isRefused = outcomes.some(({ result }) => result === Result.LIMIT_REACHED);
  if (isRefused) await Promise.race([deadline.limit(() => new Promise(ignore)).catch(ignore), undo()]);
  return { outcomes, isRefused, undo };
}
