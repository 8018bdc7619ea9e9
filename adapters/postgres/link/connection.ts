import type { Socket } from 'node:net';
import { type SecureContext, TLSSocket } from 'node:tls';
import { ignore, messageOf } from '../../../src/common/errors.js';
import type { Hold } from '../../../src/common/holdings.js';
import type { PeerHandler } from '../../../src/common/listener.js';
import type { Logger } from '../../../src/common/log.js';
import { nextTurn, readInTurns } from '../../../src/common/turns.js';
import {
  type Answer,
  answerRow,
  authentication,
  fatalError,
  type Message,
  MessageReader,
  parameterStatus,
  protocolVersion,
  READY,
} from './messages.js';
import type { ScramVerifier } from './scram.js';

const SSL_REQUEST = 80877103;
const GSS_REQUEST = 80877104;
const AUTH = { OK: 0, SASL: 10, SASL_CONTINUE: 11, SASL_FINAL: 12 };
const LOGIN_TIMEOUT_MS = 10_000;
/** A value of 32 MB in hex, and its key. */
const MAX_REQUEST_BYTES = 65 * 1024 * 1024;

export interface LinkContext {
  verifier: ScramVerifier;
  /** If given, TLS is required. */
  tls: SecureContext | undefined;
  log: Logger | undefined;
  hold: Hold;
  /** Never rejects. */
  answer(query: Buffer): Promise<Answer>;
}

class Refused extends Error {
  constructor(
    readonly sqlState: string,
    message: string,
  ) {
    super(message);
  }
}

/** One backend's connection: a login, and then one request at a time. */
export class LinkConnection implements PeerHandler {
  readonly #context: LinkContext;
  readonly #reader = new MessageReader();
  #socket: Socket;
  #onInput: () => void = ignore;
  /** Of the request in hand. */
  #requestBytes: number | undefined;
  #finishing = false;

  constructor(socket: Socket, context: LinkContext) {
    this.#context = context;
    this.#socket = this.#attach(socket);
    this.#run().catch((error) => {
      if (!this.#socket.writable) return;
      context.log?.warn(
        { peer: socket.remoteAddress, error: messageOf(error) },
        'refused a connection to the SQL link',
      );
      this.#send(fatalError(error instanceof Refused ? error.sqlState : '08P01', messageOf(error)));
      this.#socket.destroySoon();
    });
  }

  finish(): void {
    this.#finishing = true;
    if (this.#requestBytes === undefined) this.#socket.destroy();
  }

  async #run(): Promise<void> {
    const deadline = setTimeout(() => this.#socket.destroy(), LOGIN_TIMEOUT_MS).unref();
    const encoding = await this.#startUp();
    await this.#authenticate();
    clearTimeout(deadline);
    this.#reader.maxBytes = MAX_REQUEST_BYTES;
    // Only UTF-8 databases ask for anything that is not ASCII, so any encoding will do.
    const parameters = {
      server_version: '15.0',
      client_encoding: encoding,
      standard_conforming_strings: 'on',
    };
    this.#send(
      authentication(AUTH.OK) +
        Object.entries(parameters)
          .map(([name, value]) => parameterStatus(name, value))
          .join('') +
        READY,
    );

    while (!this.#finishing) {
      const { type, body } = await this.#receive();
      if (type === 'X') break;
      if (type !== 'Q') throw new Refused('0A000', 'this link runs no SQL');
      if (this.#socket.writableNeedDrain) throw new Error('a request came before the last answer was read');
      this.#requestBytes = body.length;
      this.#send(answerRow(await this.#context.answer(body.subarray(0, -1))));
      this.#requestBytes = undefined;
      this.#account();
      // dblink waits for each answer, so only another kind of peer has more.
      if (this.#reader.buffered > 0) await nextTurn();
    }
    this.#socket.destroySoon();
  }

  /** Returns the client's encoding. */
  async #startUp(): Promise<string> {
    const { tls } = this.#context;
    for (let asked = 0; asked < 3; asked++) {
      const { body } = await this.#receive();
      const code = body.length >= 4 ? body.readUInt32BE() : 0;
      if (code === SSL_REQUEST && tls && !(this.#socket instanceof TLSSocket)) {
        // Whatever came before the handshake would pass for having been encrypted.
        if (this.#reader.buffered > 0) throw new Error('data followed the request for TLS');
        this.#send('S');
        this.#socket.removeAllListeners('data');
        this.#socket = this.#attach(
          new TLSSocket(this.#socket, { isServer: true, secureContext: tls }).on('error', ignore),
        );
      } else if (code === SSL_REQUEST || code === GSS_REQUEST) {
        this.#send('N');
      } else if (code >>> 16 === 3) {
        if (tls && !(this.#socket instanceof TLSSocket)) throw new Refused('28000', 'this link requires TLS');
        const words = body.toString('latin1', 4).split('\0');
        const options = words.filter((word, at) => at % 2 === 0 && word.startsWith('_pq_.'));
        if ((code & 0xffff) > 0 || options.length > 0) this.#send(protocolVersion(options));
        const encodingAt = words.findIndex((word, at) => at % 2 === 0 && word === 'client_encoding');
        return encodingAt < 0 ? 'UTF8' : (words[encodingAt + 1] ?? '');
      } else break;
    }
    throw new Refused('0A000', 'unsupported protocol');
  }

  async #authenticate(): Promise<void> {
    this.#reader.typed = true;
    const ask = async (step: number, data: string) => {
      this.#send(authentication(step, data));
      const { type, body } = await this.#receive();
      if (type !== 'p') throw new Error('expected a password');
      return body.toString('latin1');
    };
    const mechanism = 'SCRAM-SHA-256\0';
    const first = await ask(AUTH.SASL, `${mechanism}\0`);
    if (!first.startsWith(mechanism)) throw new Error('only SCRAM-SHA-256 is offered');
    const { challenge, verify } = this.#context.verifier.begin(first.slice(mechanism.length + 4));
    const proof = verify(await ask(AUTH.SASL_CONTINUE, challenge));
    if (proof === undefined)
      throw new Refused('28P01', 'wrong link password; run "mcdbridge install" after changing it');
    this.#send(authentication(AUTH.SASL_FINAL, proof));
  }

  #attach(socket: Socket): Socket {
    socket.on('data', (chunk) => {
      this.#reader.push(chunk);
      if (this.#reader.buffered > this.#reader.maxBytes + 65_536) socket.destroy();
      this.#account();
      readInTurns(socket, chunk);
      this.#onInput();
    });
    socket.on('drain', () => this.#account());
    return socket.on('close', () => this.#onInput());
  }

  async #receive(): Promise<Message> {
    for (;;) {
      if (this.#socket.destroyed) throw new Error('the connection is closed');
      const message = this.#reader.next();
      if (message) return message;
      await new Promise<void>((resolve) => {
        this.#onInput = resolve;
      });
    }
  }

  #account(): void {
    this.#context.hold(this.#reader.buffered + (this.#requestBytes ?? 0) + this.#socket.writableLength);
  }

  #send(bytes: string): void {
    this.#socket.write(bytes, 'latin1');
  }
}
