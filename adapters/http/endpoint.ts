import type { Served } from '../../src/config/serve.js';
import type { ActionDeadline } from '../../src/dialplan/action-deadline.js';
import type { AgentOptions } from '../../src/dialplan/perform.js';
import type { AccessOptions } from './access.js';
import type { HttpRequest } from './request.js';
import type { HttpResponse } from './response.js';

export interface HttpAgentOptions extends AgentOptions, AccessOptions {
  /** Notes a slot that a FreeSWITCH call takes, for release at hangup. The switch may not have given its name. */
  noteSlot?(switchName: string | undefined, callId: string, key: Buffer, seconds: number): Promise<void>;
  /** The config's `serve`. */
  serve?: Served[];
}

export interface Answer {
  response: HttpResponse;
  /** To be called if the peer left without hearing it. */
  undo?(): Promise<void>;
}

/** Rejects only with a Refusal. */
export type Endpoint = (
  request: HttpRequest,
  deadline: ActionDeadline,
  options: HttpAgentOptions,
  isPeerThere: () => Promise<boolean>,
) => Promise<Answer>;

/** A request's fields. A name that comes twice has both values. */
export type Form = Map<string, Buffer[]>;

/** One of those that `serve` speaks. */
export interface Protocol {
  /** What the switch may add to the path. */
  suffixes: string[];
  /** For a request that is no read. */
  answerAlone?(suffix: string): HttpResponse | undefined;
  /** Whether an entry may answer although it makes no use of this field. */
  mayLeave(field: string): boolean;
  /** Whether a request that fits no entry is a gap in the config, and not routine. */
  expectsEntry: boolean;
  /** A field's text as a row would hold it. */
  asStored(field: string): string;
  /** `left` are those fields. Throws if the value cannot be sent. */
  respond(value: Buffer | undefined, suffix: string, left: Form): HttpResponse;
}
