import type { Socket } from 'node:net';
import { percentDecode, percentEncode } from '../../src/common/percent.js';
import type { Caller } from '../../src/dialplan/actions.js';
import { freeswitchWouldExpand } from '../../src/dialplan/expansion.js';
import type { ActionRequest } from '../../src/dialplan/outcome.js';
import type { AgentOptions, Call } from '../../src/dialplan/perform.js';
import { type EslCommand, EventSocket } from './event-socket.js';
import type { Headers } from './frames.js';
import { SlotRegistry } from './slot-registry.js';

const INPUTS = ['mcd_action', 'mcd_key', 'mcd_value', 'mcd_var'];
/** An action has about a dozen, and `mcdrow` up to three for each column. */
const MAX_FRAMES = 1024;
const NO_EXPANSION = 'app_disable_expand_variables';

/** Text that neither of `set`'s two expansions would change. */
const INERT = /^[\w.:@+/-]*$/;

function execute(application: string, argument: string): EslCommand {
  return [
    'sendmsg',
    'call-command: execute',
    `execute-app-name: ${application}`,
    `execute-app-arg: ${argument}`,
  ];
}

/** For `startEslAgent`. */
export interface EslAgentOptions extends AgentOptions {
  /** Note which calls hold slots, for a HangupWatcher in this or another process. */
  noteSlots?: boolean;
}

/** One outbound event socket, which carries one action. */
export class EslCall implements Call {
  readonly #socket: EventSocket;
  readonly #options: EslAgentOptions;
  #channel: Headers = {};

  constructor(socket: Socket, options: EslAgentOptions) {
    this.#options = options;
    this.#socket = new EventSocket(socket, undefined, MAX_FRAMES);
  }

  async readRequest(): Promise<ActionRequest> {
    const [reply] = await this.#socket.send(['connect']);
    this.#channel = reply?.headers ?? {};
    return {
      name: this.#variable('mcd_action')?.toString().trim().toLowerCase() ?? '',
      caller: this.#caller(),
      variable: this.#variable('mcd_var')?.toString().trim() ?? 'MCDVALUE',
      key: await this.#exactVariable('mcd_key'),
      // To FreeSWITCH an empty variable and an unset one are the same.
      argument: (await this.#exactVariable('mcd_value')) ?? Buffer.alloc(0),
      ttl: this.#variable('mcdttl'),
    };
  }

  canCarry(_variable: string, value: Buffer): boolean {
    return !freeswitchWouldExpand(value);
  }

  async answer(variables: [string, Buffer][]): Promise<void> {
    const clearing = INPUTS.filter((name) => this.#variable(name)).map((name) => execute('unset', name));
    await this.#socket.send(...clearing, ...variables.flatMap(([name, value]) => this.#assign(name, value)));
  }

  /** The dialplan goes on with its next step when the socket closes. */
  abort(): void {
    this.#socket.destroy();
  }

  #caller(): Caller {
    const { noteSlots, services } = this.#options;
    const header = (name: string) => percentDecode(this.#channel[name] ?? '').toString();
    const id = header('unique-id');
    if (!noteSlots) return { id };
    const noteSlot = (key: Buffer, seconds: number) =>
      new SlotRegistry(services.client, header('freeswitch-switchname')).note(id, key, seconds);
    return { id, noteSlot };
  }

  #variable(name: string): Buffer | undefined {
    const encoded = this.#channel[`variable_${name}`];
    return encoded === undefined ? undefined : percentDecode(encoded);
  }

  /** FreeSWITCH does not encode what already looks like an escape, so a header's `%41` may mean `A` or `%41`. */
  async #exactVariable(name: string): Promise<Buffer | undefined> {
    const decoded = this.#variable(name);
    const id = this.#channel['unique-id'] ?? '';
    if (!this.#channel[`variable_${name}`]?.includes('%') || !/^[\w.-]+$/.test(id)) return decoded;
    const [reply] = await this.#socket.send([`api uuid_getvar ${id} ${name}`]);
    const exact = reply?.body ?? '';
    // An error comes as a body too, but would not have made this header.
    const asInHeader = exact.replace(/%[0-9A-F]{2}/g, (encoded) => percentDecode(encoded).toString('latin1'));
    return asInHeader === decoded?.toString('latin1') ? Buffer.from(exact, 'latin1') : decoded;
  }

  #assign(name: string, value: Buffer): EslCommand[] {
    const text = value.toString('latin1');
    if (INERT.test(text)) return [execute('set', `${name}=${text}`)];
    // With the first expansion off, the second decodes the value, and nothing looks at the result.
    const before = this.#variable(NO_EXPANSION)?.toString('latin1') ?? '';
    return [
      execute('set', `${NO_EXPANSION}=true`),
      execute('set', `${name}=\${url_decode(${percentEncode(value)})}`),
      execute('set', `${NO_EXPANSION}=${INERT.test(before) ? before : ''}`),
    ];
  }
}
