// From a switch's request to its result code and variables, whichever way it came.
import { MemcachedError, messageOf } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import type { Services } from '../lookups/reads/services.js';
import { LookupError } from '../lookups/source/loader.js';
import { type ActionOutput, actions, type Caller } from './actions.js';
import { checkLength, isVariableName, requireNumber } from './arguments.js';
import { ActionError, Result } from './results.js';
import { toForm } from './rows.js';

/** What a switch asked for. Arguments are bytes, because switches do not promise UTF-8. */
export interface ActionRequest {
  name: string;
  caller: Caller;
  variable: string | undefined;
  key: Buffer | undefined;
  argument: Buffer | undefined;
  ttl: Buffer | undefined;
  /** Set where there are no variables, so that a row's columns become one value, as a form. */
  takesForm?: boolean;
  /** Set when the adapter found that the arguments did not arrive whole. */
  refusal?: ActionError;
}

export interface Outcome extends Pick<ActionOutput, 'result' | 'undo'> {
  variables: [name: string, value: Buffer][];
}

/** Whether the switch would hold exactly these bytes, and never run them. */
export type CanCarry = (variable: string, value: Buffer) => boolean;

const EMPTY = Buffer.alloc(0);

export async function runAction(
  request: ActionRequest,
  canCarry: CanCarry,
  services: Services,
): Promise<Outcome> {
  const { caller, key, argument, refusal, takesForm } = request;
  const action = actions.get(request.name);
  const variable = variableOf(request);
  if (refusal) throw refusal;
  if (!action) throw new ActionError(Result.BAD_ARGUMENT, 'no such action');
  if (action.setsVariable && !variable) throw new ActionError(Result.BAD_ARGUMENT, 'not a variable name');
  if (!key?.length) throw new ActionError(Result.BAD_ARGUMENT, 'the key is missing');
  if (action.usesCallId && !caller.id) throw new ActionError(Result.BAD_ARGUMENT, 'the call has no id');
  const ttl = action.usesTtl && request.ttl?.length ? requireNumber('MCDTTL', request.ttl) : undefined;

  const { result, value = EMPTY, columns, undo } = await action.run(services, { caller, key, argument, ttl });
  if (!variable) return { result, variables: [], undo };
  const variables: Outcome['variables'] = action.setsColumns
    ? (columns ?? []).map(([name, text = '']) => [`${variable}_${name}`, Buffer.from(text)])
    : [[variable, value]];
  for (const [name, text] of variables) {
    if (!takesForm && !isVariableName(name))
      throw new ActionError(
        Result.BAD_ARGUMENT,
        'a column has a name that no variable can have; give it another with AS',
      );
    if (!canCarry(name, checkLength(text)))
      throw new ActionError(Result.NOT_PLAIN_TEXT, 'the switch cannot take this value as plain text');
  }
  return {
    result,
    variables: columns && takesForm ? [[variable, Buffer.from(toForm(columns))]] : variables,
    undo,
  };
}

/** Logs why, and empties the action's variable. */
export function failure(request: ActionRequest, error: unknown, log: Logger | undefined): Outcome {
  const result = resultOf(error);
  const key = request.key?.toString('utf8', 0, 250);
  log?.warn({ action: request.name.slice(0, 40), key, result, error: messageOf(error) }, 'an action failed');
  const variable = actions.get(request.name)?.setsColumns ? undefined : variableOf(request);
  return { result, variables: variable ? [[variable, EMPTY]] : [] };
}

function variableOf({ name, variable }: ActionRequest): string | undefined {
  return actions.get(name)?.setsVariable && isVariableName(variable ?? '') ? variable : undefined;
}

export function resultOf(error: unknown): number {
  if (error instanceof ActionError) return error.result;
  if (error instanceof LookupError) return Result.LOOKUP_FAILED;
  if (!(error instanceof MemcachedError)) return Result.FAILURE;
  if (error.codeName === 'KEY_TOO_BIG') return Result.KEY_TOO_LONG;
  return error.codeName === 'BAD_KEY_PROVIDED' ? Result.BAD_ARGUMENT : error.code;
}
