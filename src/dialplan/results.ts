import { ReturnCode } from '../common/errors.js';

/** Values of MCDRESULT. A failure of memcached gives its own libmemcached code. */
export const Result = {
  SUCCESS: ReturnCode.SUCCESS,
  FAILURE: ReturnCode.FAILURE,
  NOT_STORED: ReturnCode.NOTSTORED,
  NOT_FOUND: ReturnCode.NOTFOUND,
  TIMEOUT: ReturnCode.TIMEOUT,
  LOOKUP_FAILED: 120,
  LIMIT_REACHED: 121,
  NOT_PLAIN_TEXT: 122,
  BAD_INCREMENT: 124,
  VALUE_TOO_LONG: 125,
  KEY_TOO_LONG: 126,
  BAD_ARGUMENT: 127,
} as const;

/** Ends an action with this result. The message goes to the log. */
export class ActionError extends Error {
  constructor(
    readonly result: number,
    message: string,
  ) {
    super(message);
  }
}
