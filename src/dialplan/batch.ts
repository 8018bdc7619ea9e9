// Several actions in one request.
import { ignore } from '../common/errors.js';
import type { ActionDeadline } from './action-deadline.js';
import { actions } from './actions.js';
import { type ActionRequest, type CanCarry, failure, type Outcome, runAction } from './outcome.js';
import { type AgentOptions, countAction } from './perform.js';
import { Result } from './results.js';

interface Line {
  request: ActionRequest;
  canCarry: CanCarry;
  /** Any result but 0 refuses the batch, as 121 always does. */
  isRequired: boolean;
}

const SKIPPED: Outcome = { result: Result.NOT_STORED, variables: [] };

/**
 * Actions on one key run in their order, and the others side by side. Limits wait for the rest: calls that were admitted
 * one by one, and then waited for a slow read, would all start at once. Never rejects.
 */
export async function runBatch(
  batch: Line[],
  deadline: ActionDeadline,
  options: AgentOptions,
  isPeerThere: () => Promise<boolean>,
): Promise<{ outcomes: Outcome[]; refusal: number | undefined; undo(): Promise<unknown> }> {
  const startedAt = performance.now();
  const outcomes: Outcome[] = [];
  const running: Promise<Outcome>[] = [];
  let refusal: number | undefined;

  async function run({ request, canCarry, isRequired }: Line): Promise<Outcome> {
    const outcome = await deadline
      .limit(() => {
        const work = runAction(request, canCarry, options.services);
        running.push(work);
        return work;
      })
      .catch((error) => failure(request, error, options.log));
    const { result } = outcome;
    if (result === Result.LIMIT_REACHED || (isRequired && result !== Result.SUCCESS)) refusal ??= result;
    return outcome;
  }
  const runStep = (step: Step, skipsLimits = false) =>
    Promise.all(
      [...step.values()].map(async (onKey) => {
        for (const [at, line] of onKey)
          outcomes[at] = skipsLimits && isLimit(line) ? SKIPPED : await run(line);
      }),
    );

  const [first, last] = stepsOf(batch);
  await runStep(first);
  if (last.size > 0) await runStep(last, refusal !== undefined || !(await isPeerThere()));
  for (const [at, { request }] of batch.entries())
    countAction(options, request.name, (outcomes[at] as Outcome).result, startedAt);

  // An action that is past the deadline may still take its slot.
  let undoing: Promise<unknown> | undefined;
  const undo = () =>
    (undoing ??= Promise.allSettled(running.map((work) => work.then((done) => done.undo?.()))));
  if (refusal !== undefined)
    await Promise.race([deadline.limit(() => new Promise(ignore)).catch(ignore), undo()]);
  return { outcomes, refusal, undo };
}

/** The lines on each key, with their places in the batch. */
type Step = Map<string | undefined, [at: number, line: Line][]>;

const isLimit = ({ request }: Line) => actions.get(request.name)?.isLimit;

/** The last step has the limits, and whatever follows one on its key. */
function stepsOf(batch: Line[]): [first: Step, last: Step] {
  const [first, last]: [Step, Step] = [new Map(), new Map()];
  for (const [at, line] of batch.entries()) {
    const key = line.request.key?.toString('latin1');
    const step = isLimit(line) || last.has(key) ? last : first;
    if (!step.get(key)?.push([at, line])) step.set(key, [[at, line]]);
  }
  return [first, last];
}
