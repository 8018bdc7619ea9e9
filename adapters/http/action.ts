// One action, at its own path.
import { isUtf8 } from 'node:buffer';
import { actions, type Caller } from '../../src/dialplan/actions.js';
import { freeswitchWouldExpand } from '../../src/dialplan/expansion.js';
import { type ActionRequest, type CanCarry, failure, runAction } from '../../src/dialplan/outcome.js';
import { countAction } from '../../src/dialplan/perform.js';
import type { Endpoint, HttpAgentOptions } from './endpoint.js';
import { type Fields, parseFields } from './fields.js';
import { Refusal } from './refusal.js';
import { checkMethod, formOf, type HttpRequest, pathOf } from './request.js';
import { resultResponse } from './response.js';

const COMMA = Buffer.from(',');

export const answerAction: Endpoint = async (http, deadline, options) => {
  const startedAt = performance.now();
  const { request, canCarry } = readAction(http, options);
  if (request.refusal) throw request.refusal;
  const { result, variables, undo } = await deadline
    .limit(() => runAction(request, canCarry, options.services))
    .catch((error) => failure(request, error, options.log));
  countAction(options, request.name, result, startedAt);
  return { response: resultResponse(result, variables[0]?.[1].toString('latin1') ?? ''), undo };
};

export function readAction(
  http: HttpRequest,
  options: HttpAgentOptions,
): { request: ActionRequest; canCarry: CanCarry } {
  const name = pathOf(http).slice(1);
  let fields: Fields = {};
  let refusal: Refusal | undefined;
  try {
    // Not 404, which a switch would take for "no such number".
    if (!actions.has(name)) throw new Refusal(400, 'no such action');
    checkMethod(http, ...(name === 'mcdget' || name === 'mcdrow' ? ['GET', 'POST'] : ['POST']));
    fields = parseFields(formOf(http));
    if (fields.amount && name !== 'mcdlimit') throw new Refusal(400, 'only mcdlimit takes an amount');
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    refusal = error;
  }
  const { key, value, ttl, amount, raw } = fields;
  if (name === 'mcdlimit' && [value, ttl, amount].some((field) => field?.includes(COMMA)))
    refusal = new Refusal(400, 'a number has a comma; write 1.5 with a point');
  const argument =
    name === 'mcdlimit' ? Buffer.from([value, ttl, ...(amount ? [amount] : [])].join()) : value;
  const caller = callerOf(fields, http, options);
  // Any peer may be a FreeSWITCH, or pass the value on to one, unless it says otherwise.
  const isRaw = raw?.toString() === '1';
  return {
    request: { name, caller, variable: 'body', key, argument, ttl, takesForm: true, refusal },
    canCarry: (_variable, text) => isRaw || !freeswitchWouldExpand(text),
  };
}

function callerOf(
  { call, switch: named }: Fields,
  { headers }: HttpRequest,
  { noteSlot }: HttpAgentOptions,
): Caller {
  if (!call) return { id: '' };
  // As UTF-8, ids that are not would collapse into one, and share a slot.
  const id = call.toString(isUtf8(call) ? 'utf8' : 'latin1');
  const switchName = named?.toString() || undefined;
  const isFreeswitch = switchName || headers['user-agent']?.startsWith('freeswitch');
  if (!noteSlot || !isFreeswitch) return { id };
  return { id, noteSlot: (key, seconds) => noteSlot(switchName, id, key, seconds) };
}
