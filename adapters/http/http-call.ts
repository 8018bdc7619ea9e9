import { isUtf8 } from 'node:buffer';
import { actions, type Caller } from '../../src/dialplan/actions.js';
import { freeswitchWouldExpand } from '../../src/dialplan/expansion.js';
import type { ActionRequest, AgentOptions, Call } from '../../src/dialplan/perform.js';
import { type AccessOptions, checkAccess } from './access.js';
import { type Fields, parseFields } from './fields.js';
import { Refusal } from './refusal.js';
import type { HttpRequest } from './request.js';
import { type HttpResponse, refusalResponse, resultResponse } from './response.js';

/** `perform` hands over a value as a variable. Here it becomes the body. */
const BODY = 'body';

export interface HttpAgentOptions extends AgentOptions, AccessOptions {
  /** Notes a slot that a FreeSWITCH call takes, for release at hangup. The switch may not have given its name. */
  noteSlot?(switchName: string | undefined, callId: string, key: Buffer, seconds: number): Promise<void>;
}

/** What a call needs of its connection. */
export interface Responder {
  readonly closing: boolean;
  /** Rejects if the peer has left. With `confirm`, it takes the time to tell a close from a half-close. */
  send(response: HttpResponse, keepAlive: boolean, confirm: boolean): Promise<void>;
  destroy(): void;
}

/** One request, which carries one action. */
export class HttpCall implements Call {
  readonly #request: HttpRequest;
  readonly #responder: Responder;
  readonly #options: HttpAgentOptions;
  #fields: Fields = {};
  #refusal: Refusal | undefined;
  #answered = false;

  constructor(request: HttpRequest, responder: Responder, options: HttpAgentOptions) {
    this.#request = request;
    this.#responder = responder;
    this.#options = options;
  }

  async readRequest(): Promise<ActionRequest> {
    const { method, target, body } = this.#request;
    const pathEnd = target.includes('?') ? target.indexOf('?') : target.length;
    const name = target.slice(1, pathEnd);
    const query = target.slice(pathEnd + 1);
    try {
      checkAccess(this.#request, this.#options);
      checkAction(name, method);
      this.#fields = parseFields(body ? `${query}&${body}` : query);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      this.#refusal = error;
    }
    const { key, value: argument, ttl } = this.#fields;
    return { name, caller: this.#caller(), variable: BODY, key, argument, ttl, refusal: this.#refusal };
  }

  /** Any peer may be a FreeSWITCH, or pass the value on to one, unless it says otherwise. */
  canCarry(_variable: string, value: Buffer): boolean {
    return this.#fields.raw?.toString() === '1' || !freeswitchWouldExpand(value);
  }

  async answer(variables: [string, Buffer][]): Promise<void> {
    const textOf = (wanted: string) => variables.find(([name]) => name === wanted)?.[1].toString('latin1');
    const keepAlive = this.#request.keepAlive && !this.#refusal && !this.#responder.closing;
    const response = this.#refusal
      ? refusalResponse(this.#refusal)
      : resultResponse(Number(textOf('MCDRESULT')), textOf(BODY) ?? '');
    // A slot that was taken for a peer that has left must be given back.
    await this.#responder.send(response, keepAlive, this.#request.target.startsWith('/mcdacquire'));
    this.#answered = true;
  }

  /** After an answer, the connection stays for the next request. */
  abort(): void {
    if (!this.#answered) this.#responder.destroy();
  }

  #caller(): Caller {
    const { call, switch: named } = this.#fields;
    if (!call) return { id: '' };
    // As UTF-8, ids that are not would collapse into one, and share a slot.
    const id = call.toString(isUtf8(call) ? 'utf8' : 'latin1');
    const switchName = named?.toString() || undefined;
    const { noteSlot } = this.#options;
    const isFreeswitch = switchName || this.#request.headers['user-agent']?.startsWith('freeswitch');
    if (!noteSlot || !isFreeswitch) return { id };
    return { id, noteSlot: (key, seconds) => noteSlot(switchName, id, key, seconds) };
  }
}

function checkAction(name: string, method: string): void {
  // Not 404, which a switch would take for "no such number".
  if (!actions.has(name)) throw new Refusal(400, 'no such action');
  const methods = name === 'mcdget' ? ['GET', 'POST'] : ['POST'];
  if (!methods.includes(method))
    throw new Refusal(405, `use ${methods.join(' or ')}`, { Allow: methods.join(', ') });
}
