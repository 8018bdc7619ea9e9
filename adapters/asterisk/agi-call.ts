import type { Socket } from 'node:net';
import type { ByteString } from '../../src/common/bytes.js';
import { Inbox } from '../../src/common/inbox.js';
import { actions } from '../../src/dialplan/actions.js';
import type { ActionRequest } from '../../src/dialplan/outcome.js';
import type { Call } from '../../src/dialplan/perform.js';
import { ActionError, Result } from '../../src/dialplan/results.js';
import { LineSplitter, maxCommandBytes, parseEnvironment, setVariableCommand } from './agi-lines.js';

const CLOSED = new Error('the AGI connection is closed');
const ARGUMENTS_AT_ONCE = 4;
const bytes = (text: ByteString | undefined) =>
  text === undefined ? undefined : Buffer.from(text, 'latin1');

/** One FastAGI connection, which carries one action. */
export class AgiCall implements Call {
  readonly #socket: Socket;
  readonly #lines = new Inbox<ByteString>();
  #maxCommandBytes = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
    const splitter = new LineSplitter();
    socket.on('data', (chunk) => {
      try {
        for (const line of splitter.push(chunk)) this.#lines.put(line);
      } catch (error) {
        this.#lines.end(error as Error);
        this.abort();
      }
    });
    socket.on('close', () => this.#lines.end(CLOSED));
  }

  async readRequest(): Promise<ActionRequest> {
    const lines: ByteString[] = [];
    for (;;) {
      const line = this.#lines.takeNow() ?? (await this.#lines.take());
      if (line === '') break;
      lines.push(line);
    }
    let environment = parseEnvironment(lines);
    this.#maxCommandBytes = maxCommandBytes(environment.headers.get('version'));
    const [name = '', option] = (environment.headers.get('network_script') ?? '').toLowerCase().split('?');
    const action = actions.get(name);

    // A blank line inside a name or an argument looks like the end. Asterisk sends all of the environment before it
    // answers a command, so every action asks for MCDTTL, which brings out any rest.
    const rest = this.#lines.takeAll();
    const ttl = await this.#getVariable('MCDTTL', rest);
    const extra = rest.filter((line) => line !== 'HANGUP');
    // Blank lines alone matter only where they would be the end of a value.
    if (extra.some(Boolean) || (extra.length > 0 && action?.usesTtl))
      environment = parseEnvironment([...lines, '', ...extra].slice(0, -1));
    const args =
      environment.args && option === 'gosub' ? await this.#subroutineArguments() : environment.args;
    const caller = { id: action?.usesCallId ? await this.#callId(environment.headers.get('uniqueid')) : '' };

    const variable = action?.setsVariable ? args?.shift()?.trim() : undefined;
    const key = action?.takesArgument ? args?.shift() : args?.splice(0).join(',');
    const argument = args?.length ? args.join(',') : undefined;
    const refusal = args
      ? undefined
      : new ActionError(Result.NOT_PLAIN_TEXT, 'a line break has made the arguments ambiguous');
    return { name, caller, variable, key: bytes(key), argument: bytes(argument), ttl: bytes(ttl), refusal };
  }

  canCarry(variable: string, value: Buffer): boolean {
    if (value.includes(0x0a) || value.includes(0x0d) || value.includes(0)) return false;
    return setVariableCommand(variable, value).length <= this.#maxCommandBytes;
  }

  async answer(variables: [string, Buffer][]): Promise<void> {
    // One at a time: Asterisk polls the socket but reads through stdio, so it would not notice a second command.
    for (const [name, value] of variables) await this.#command(setVariableCommand(name, value));
  }

  abort(): void {
    this.#socket.destroy();
  }

  /** A channel's id is a time and a count, which two servers can share; the entity id tells them apart. */
  async #callId(uniqueId: ByteString | undefined): Promise<string> {
    return uniqueId ? `${(await this.#getVariable('ENTITYID')) ?? ''}/${uniqueId}` : '';
  }

  /**
   * AGI() strips quotes and backslashes from its arguments, and cannot pass a line break. Gosub() keeps them, so our
   * subroutines pass nothing, and we fetch theirs, encoded.
   */
  async #subroutineArguments(): Promise<ByteString[]> {
    const args: ByteString[] = [];
    for (let count = 1; args.length < count; ) {
      // The dot keeps BASE64_ENCODE from complaining of an empty argument.
      const fields = Array.from(
        { length: ARGUMENTS_AT_ONCE },
        (_, at) => `\${BASE64_ENCODE(.\${ARG${args.length + at + 1}})}`,
      );
      const reply = await this.#ask(`GET FULL VARIABLE \${ARGC},${fields.join(',')}\n`);
      const [total, ...encoded] = reply?.split(',') ?? [];
      if (encoded.length !== fields.length || encoded.includes('')) return [];
      count = Number(total) || 0;
      args.push(...encoded.map((field) => Buffer.from(field, 'base64').toString('latin1', 1)));
      args.length = Math.min(args.length, Math.max(0, Math.floor(count)));
    }
    return args;
  }

  #getVariable(name: string, strays?: ByteString[]): Promise<ByteString | undefined> {
    return this.#ask(`GET VARIABLE ${name}\n`, strays);
  }

  async #ask(command: ByteString, strays?: ByteString[]): Promise<ByteString | undefined> {
    return /^200 result=1 \((.*)\)$/s.exec(await this.#command(command, strays))?.[1];
  }

  /** Lines that come before the reply, such as HANGUP, go to `strays`. */
  async #command(command: ByteString, strays?: ByteString[]): Promise<ByteString> {
    this.#socket.write(command, 'latin1');
    for (;;) {
      const line = await this.#lines.take();
      if (line.startsWith('200 ')) return line;
      // A usage text runs from `520-` to `520 `.
      if (/^5\d\d /.test(line)) throw new Error(`Asterisk refused a command: ${line.slice(0, 80)}`);
      strays?.push(line);
    }
  }
}
