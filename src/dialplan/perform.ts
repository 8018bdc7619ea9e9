import { ignore, messageOf } from '../common/errors.js';
import type { ListenOptions } from '../common/listener.js';
import type { Services } from '../lookups/reads/services.js';
import { ActionDeadline } from './action-deadline.js';
import { actions } from './actions.js';
import { type ActionRequest, type CanCarry, failure, type Outcome, runAction } from './outcome.js';

/** Where an agent listens, and what it serves. */
export interface AgentOptions extends ListenOptions {
  /** The client and the lookups that actions use. */
  services: Services;
  /** The overall deadline of an action. Defaults to 3 s. */
  timeoutMs?: number;
  /** Told of every action, for metrics. */
  onAction?(action: string, result: number, seconds: number): void;
}

/** The part of an action that depends on the switch. */
export interface Call {
  readRequest(): Promise<ActionRequest>;
  canCarry: CanCarry;
  /** Sets the variables in order, and returns the call to its dialplan. */
  answer(variables: [name: string, value: Buffer][]): Promise<void>;
  /** Closes the socket, and fails whatever waits on it. */
  abort(): void;
}

export const DEFAULT_TIMEOUT_MS = 3000;

/** Serves one action from request to MCDRESULT, within one deadline. Never rejects. */
export async function perform(call: Call, options: AgentOptions): Promise<void> {
  const { timeoutMs = DEFAULT_TIMEOUT_MS, log } = options;
  const started = performance.now();
  const deadline = new ActionDeadline(timeoutMs, () => call.abort());
  let undo: Outcome['undo'];
  try {
    const request = await call.readRequest();
    const outcome = await deadline
      .limit(() => runAction(request, (name, value) => call.canCarry(name, value), options.services))
      .catch((error) => failure(request, error, log));
    undo = outcome.undo;
    countAction(options, request.name, outcome.result, started);
    // MCDRESULT comes last, so a dialplan that sees 0 has the value too.
    await call.answer([...outcome.variables, ['MCDRESULT', Buffer.from(String(outcome.result))]]);
  } catch (error) {
    log?.debug({ error: messageOf(error) }, 'a switch left before its action was done');
    undo?.().catch(ignore);
  } finally {
    deadline.clear();
    call.abort();
  }
}

export function countAction(
  { onAction }: AgentOptions,
  name: string,
  result: number,
  startedAt: number,
): void {
  onAction?.(actions.has(name) ? name : 'unknown', result, (performance.now() - startedAt) / 1000);
}
