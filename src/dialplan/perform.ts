import { ignore, MemcachedError, messageOf } from '../common/errors.js';
import type { ListenOptions } from '../common/listener.js';
import type { Services } from '../lookups/reads/services.js';
import { LookupError } from '../lookups/source/loader.js';
import { ActionDeadline } from './action-deadline.js';
import { type ActionOutput, actions, type Caller } from './actions.js';
import { checkLength, isVariableName, requireNumber } from './arguments.js';
import { ActionError, Result } from './results.js';

/** Where an agent listens, and what it serves. */
export interface AgentOptions extends ListenOptions {
  /** The client and the lookups that actions use. */
  services: Services;
  /** The overall deadline of an action. Defaults to 3 s. */
  timeoutMs?: number;
  /** Told of every action, for metrics. */
  onAction?(action: string, result: number, seconds: number): void;
}

/** What a switch asked for. Arguments are bytes, because switches do not promise UTF-8. */
export interface ActionRequest {
  name: string;
  caller: Caller;
  variable: string | undefined;
  key: Buffer | undefined;
  argument: Buffer | undefined;
  ttl: Buffer | undefined;
  /** Set when the adapter found that the arguments did not arrive whole. */
  refusal?: ActionError;
}

/** The part of an action that depends on the switch. */
export interface Call {
  readRequest(): Promise<ActionRequest>;
  /** Whether the switch would hold exactly these bytes, and never run them. */
  canCarry(variable: string, value: Buffer): boolean;
  /** Sets the variables in order, and returns the call to its dialplan. */
  answer(variables: [name: string, value: Buffer][]): Promise<void>;
  /** Closes the socket, and fails whatever waits on it. */
  abort(): void;
}

export const DEFAULT_TIMEOUT_MS = 3000;
const EMPTY = Buffer.alloc(0);

/** Serves one action from request to MCDRESULT, within one deadline. Never rejects. */
export async function perform(call: Call, options: AgentOptions): Promise<void> {
  const { timeoutMs = DEFAULT_TIMEOUT_MS, log } = options;
  const started = performance.now();
  const deadline = new ActionDeadline(timeoutMs, () => call.abort());
  let undo: ActionOutput['undo'];
  try {
    const request = await call.readRequest();
    const action = actions.get(request.name);
    const variable =
      action?.setsVariable && isVariableName(request.variable ?? '') ? request.variable : undefined;
    const work = deadline.limit(() => run(request, variable, call, options.services));
    const output = await work.catch((error): ActionOutput => {
      const result = resultOf(error);
      const key = request.key?.toString('utf8', 0, 250);
      log?.warn(
        { action: request.name.slice(0, 40), key, result, error: messageOf(error) },
        'an action failed',
      );
      return { result };
    });
    const { result, value } = output;
    undo = output.undo;
    options.onAction?.(action ? request.name : 'unknown', result, (performance.now() - started) / 1000);
    // MCDRESULT comes last, so a dialplan that sees 0 has the value too.
    const outcome: [string, Buffer] = ['MCDRESULT', Buffer.from(String(result))];
    await call.answer(variable ? [[variable, value ?? EMPTY], outcome] : [outcome]);
  } catch (error) {
    log?.debug({ error: messageOf(error) }, 'a switch left before its action was done');
    undo?.().catch(ignore);
  } finally {
    deadline.clear();
    call.abort();
  }
}

async function run(
  request: ActionRequest,
  variable: string | undefined,
  call: Call,
  services: Services,
): Promise<ActionOutput> {
  const { caller, key, argument, refusal } = request;
  const action = actions.get(request.name);
  if (refusal) throw refusal;
  if (!action) throw new ActionError(Result.BAD_ARGUMENT, 'no such action');
  if (action.setsVariable && !variable) throw new ActionError(Result.BAD_ARGUMENT, 'not a variable name');
  if (!key?.length) throw new ActionError(Result.BAD_ARGUMENT, 'the key is missing');
  if (action.usesCallId && !caller.id) throw new ActionError(Result.BAD_ARGUMENT, 'the call has no id');
  const ttl = action.usesTtl && request.ttl?.length ? requireNumber('MCDTTL', request.ttl) : undefined;

  const output = await action.run(services, { caller, key, argument, ttl });
  if (variable && output.value && !call.canCarry(variable, checkLength(output.value))) {
    throw new ActionError(Result.NOT_PLAIN_TEXT, 'the switch cannot take this value as plain text');
  }
  return output;
}

function resultOf(error: unknown): number {
  if (error instanceof ActionError) return error.result;
  if (error instanceof LookupError) return Result.LOOKUP_FAILED;
  if (!(error instanceof MemcachedError)) return Result.FAILURE;
  if (error.codeName === 'KEY_TOO_BIG') return Result.KEY_TOO_LONG;
  return error.codeName === 'BAD_KEY_PROVIDED' ? Result.BAD_ARGUMENT : error.code;
}
