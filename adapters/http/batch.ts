// POST /batch: an action on each line, written as its URL is, and a line for each in the reply.
import { ignore } from '../../src/common/errors.js';
import { percentEncode } from '../../src/common/percent.js';
import { runBatch } from '../../src/dialplan/batch.js';
import { Result } from '../../src/dialplan/results.js';
import { readAction } from './action.js';
import type { Endpoint } from './endpoint.js';
import { Refusal } from './refusal.js';
import { checkMethod } from './request.js';
import { resultResponse } from './response.js';

const MAX_ACTIONS = 100;
/** It is the batch's field, not the action's, and so holds even if the rest of the line is refused. */
const REQUIRED = /(?<=[?&])required=1(?=&|$)/;

export const answerBatch: Endpoint = async (request, deadline, options, isPeerThere) => {
  checkMethod(request, 'POST');
  const lines = request.body.split(/\r?\n/).filter(Boolean);
  if (lines.length === 0) throw new Refusal(400, 'the body must have an action on each line');
  if (lines.length > MAX_ACTIONS) throw new Refusal(413, `a batch may have ${MAX_ACTIONS} actions`);
  const batch = lines.map((line) => {
    const target = line.replace(/^\/?/, '/').replace(REQUIRED, '');
    const { request: action, canCarry } = readAction({ ...request, target, body: '' }, options);
    return { request: action, canCarry, isRequired: REQUIRED.test(line) };
  });
  const { outcomes, refusal, undo } = await runBatch(batch, deadline, options, isPeerThere);
  const replies = outcomes.map(
    ({ result, variables }) => `${result} ${percentEncode(variables[0]?.[1] ?? Buffer.alloc(0))}\n`,
  );
  return {
    response: {
      ...resultResponse(refusal ?? Result.SUCCESS, replies.join('')),
      status: 200,
    },
    undo: outcomes.some((outcome) => outcome.undo) && !refusal ? () => undo().then(ignore) : undefined,
  };
};
