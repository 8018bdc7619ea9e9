import type { Socket } from 'node:net';
import type { ActionRequest, Call } from '../../src/dialplan/perform.js';
import { type EslCommand, EventSocket } from './event-socket.js';
import { type Headers, percentDecode, percentEncode } from './frames.js';

const INPUTS = ['mcd_action', 'mcd_key', 'mcd_value', 'mcd_var'];
const NO_EXPANSION = 'app_disable_expand_variables';

/** Text that neither of `set`'s two expansions would change. */
const INERT = /^[\w.:@+/-]*$/;
/** FreeSWITCH expands a variable whenever it is read, dropping `\` and `\'` as it goes, and splits `ARRAY::`. */
const WOULD_EXPAND = /\$[\\']*\{|^ARRAY::|\0/;

function execute(application: string, argument: string): EslCommand {
  return [
    'sendmsg',
    'call-command: execute',
    `execute-app-name: ${application}`,
    `execute-app-arg: ${argument}`,
  ];
}

/** One outbound event socket, which carries one action. */
export class EslCall implements Call {
  readonly #socket: EventSocket;
  #channel: Headers = {};

  constructor(socket: Socket) {
    this.#socket = new EventSocket(socket);
  }

  async readRequest(): Promise<ActionRequest> {
    const [reply] = await this.#socket.send(['connect']);
    this.#channel = reply?.headers ?? {};
    return {
      name: this.#variable('mcd_action')?.toString().trim().toLowerCase() ?? '',
      variable: this.#variable('mcd_var')?.toString().trim() ?? 'MCDVALUE',
      key: this.#variable('mcd_key'),
      // To FreeSWITCH an empty variable and an unset one are the same.
      argument: this.#variable('mcd_value') ?? Buffer.alloc(0),
      ttl: this.#variable('mcdttl'),
    };
  }

  canCarry(_variable: string, value: Buffer): boolean {
    return !WOULD_EXPAND.test(value.toString('latin1'));
  }

  async answer(variables: [string, Buffer][]): Promise<void> {
    const clearing = INPUTS.filter((name) => this.#variable(name)).map((name) => execute('unset', name));
    await this.#socket.send(...clearing, ...variables.flatMap(([name, value]) => this.#assign(name, value)));
  }

  /** The dialplan goes on with its next step when the socket closes. */
  abort(): void {
    this.#socket.destroy();
  }

  #variable(name: string): Buffer | undefined {
    const encoded = this.#channel[`variable_${name}`];
    return encoded === undefined || encoded === '_undef_' ? undefined : percentDecode(encoded);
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
