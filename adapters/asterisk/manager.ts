// Asterisk's manager interface, as far as `refresh` needs it.
import type { Socket } from 'node:net';
import { Inbox } from '../../src/common/inbox.js';
import type { Command } from '../../src/config/refresh.js';
import {
  type Answer,
  connectTo,
  isPlainWord,
  type Manager,
  type ManagerSession,
} from '../../src/refresh/manager.js';
import { type AmiMessage, AmiParser } from './ami-messages.js';

/** Asterisk reads lines of 1,024 bytes, and this leaves room for the header's own text. */
const MAX_TEXT_BYTES = 800;
const TRY_LATER = /in progress|try again/i;
/** What a sorcery memory cache says of an object that it does not hold. */
const NOT_CACHED = /^The provided object could not be (expired from|marked as stale in) the cache/;
/** A console command that has reloaded nothing still succeeds, and says so only in a line of its output. */
const OUTPUT_LATER = /^(A module reload request is already|The previous reload|Asterisk cannot reload).*/m;
const OUTPUT_REFUSED =
  /^(No such module|The module '\S+' (does not|reported|was not)|Due to full backend).*/m;

export const asteriskManager: Manager = {
  canCarry(text, [action]) {
    if (/^command$/i.test(String(action))) return isPlainWord(text);
    // A header has no escapes, and loses the spaces around its value.
    return /^(?! )\P{Cc}+(?<! )$/u.test(text) && Buffer.byteLength(text) <= MAX_TEXT_BYTES;
  },

  async open(node, signal) {
    const session = new AmiSession(await connectTo(node, signal));
    const answer = await session.run([
      'Login',
      `Username: ${node.username}`,
      `Secret: ${node.password}`,
      'Events: off',
    ]);
    if (answer.outcome !== 'done') throw new Error(`cannot log in: ${answer.reason}`);
    return session;
  },
};

class AmiSession implements ManagerSession {
  readonly #responses = new Inbox<AmiMessage>();
  #actions = 0;
  #awaited: string | undefined;

  constructor(readonly socket: Socket) {
    const parser = new AmiParser();
    socket.on('data', (chunk) => {
      try {
        for (const message of parser.push(chunk)) this.#receive(message);
      } catch (error) {
        socket.destroy(error as Error);
      }
    });
    socket.on('error', (error) => this.#responses.end(error));
    socket.on('close', () => this.#responses.end(new Error('Asterisk closed the connection')));
  }

  async run(command: Command): Promise<Answer> {
    const response = await this.#send(command);
    const reason = response.get('message') ?? 'an error';
    const output = response.get('output');
    const [later] = output?.match(OUTPUT_LATER) ?? [];
    const [refused] = output?.match(OUTPUT_REFUSED) ?? [];
    if (later) return { outcome: 'later', reason: later };
    if (refused) return { outcome: 'refused', reason: refused };
    if (/^(success|follows)$/i.test(response.get('response') ?? '') || NOT_CACHED.test(reason))
      return { outcome: 'done' };
    return { outcome: TRY_LATER.test(reason) ? 'later' : 'refused', reason: output ?? reason };
  }

  async offers(name: string): Promise<boolean> {
    return (await this.#send(['ListCommands'])).has(name.toLowerCase());
  }

  #send([action, ...headers]: Command): Promise<AmiMessage> {
    this.#awaited = String(++this.#actions);
    // Asterisk finds a header only if a space follows its colon.
    const lines = [
      `Action: ${action}`,
      `ActionID: ${this.#awaited}`,
      ...headers.map((line) => String(line).replace(/: ?/, ': ')),
    ];
    this.socket.write(`${lines.join('\r\n')}\r\n\r\n`);
    return this.#responses.take();
  }

  #receive(message: AmiMessage): void {
    const id = message.get('actionid') ?? this.#awaited;
    if (!message.has('response') || message.has('event') || !this.#awaited || id !== this.#awaited) return;
    this.#awaited = undefined;
    this.#responses.put(message);
  }
}
