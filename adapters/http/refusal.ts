import { ActionError, Result } from '../../src/dialplan/results.js';

/** A request that gets no action. The message is sent as a header, so it never quotes the request. */
export class Refusal extends ActionError {
  constructor(
    readonly status: number,
    message: string,
    /** Headers that this status calls for. */
    readonly headers: Record<string, string> = {},
  ) {
    super(status === 413 ? Result.VALUE_TOO_LONG : Result.BAD_ARGUMENT, message);
  }
}
