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

export const answerBatch: Endpoint = async (request, deadline, options) => {
  checkMethod(request, 'POST');
  const lines = request.body.split(/\r?\n/).filter(Boolean);
  if (lines.length === 0) throw new Refusal(400, 'the body must have an action on each line');
  if (lines.length > MAX_ACTIONS) throw new Refusal(413, `a batch may have ${MAX_ACTIONS} actions`);
  const batch = lines.map((line) =>
    readAction({ ...request, target: line.replace(/^\/?/, '/'), body: '' }, options),
  );
  const { outcomes, isRefused, undo } = await runBatch(batch, deadline, options);
  const replies = outcomes.map(
    ({ result, variables }) => `${result} ${percentEncode(variables[0]?.[1] ?? Buffer.alloc(0))}\n`,
  );
  return {
    response: {
      ...resultResponse(isRefused ? Result.LIMIT_REACHED : Result.SUCCESS, replies.join('')),
      status: 200,
    },
    undo: outcomes.some((outcome) => outcome.undo) && !isRefused ? () => undo().then(ignore) : undefined,
  };
};
