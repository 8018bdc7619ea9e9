import type { Socket } from 'node:net';
import { within } from '../../src/common/deadline.js';
import { messageOf } from '../../src/common/errors.js';
import { Inbox } from '../../src/common/inbox.js';
import { percentDecode } from '../../src/common/percent.js';
import { type Frame, FrameParser, type Headers, parseHeaders } from './frames.js';

const CLOSED = new Error('the event socket is closed');
const REPLY_TYPES = new Set(['command/reply', 'api/response', 'auth/request', 'text/rude-rejection']);
const REPLY_TIMEOUT_MS = 5000;
const MAX_UNREAD_REPLIES = 256;

/** A command line and its header lines. */
export type EslCommand = string[];

/**
 * Commands and replies on an event socket, in either direction. modesl's own Connection is not used: it lets
 * replies shift, and subscribes every outbound socket to the events of all calls.
 */
export class EventSocket {
  readonly #socket: Socket;
  readonly #replies = new Inbox<Frame>();

  constructor(socket: Socket, onEvent?: (event: Headers) => void, maxFrames?: number) {
    this.#socket = socket;
    const parser = new FrameParser(maxFrames);
    socket.on('data', (chunk) => {
      try {
        for (const frame of parser.push(chunk)) {
          const type = frame.headers['content-type'] ?? '';
          if (type === 'text/event-plain') onEvent?.(parseHeaders(frame.body));
          else if (REPLY_TYPES.has(type)) this.#replies.put(frame);
        }
        if (this.#replies.size > MAX_UNREAD_REPLIES)
          throw new Error('the peer sends replies that nobody asked for');
      } catch (error) {
        this.#replies.end(error as Error);
        this.destroy();
      }
    });
    socket.on('error', (error) => this.#replies.end(error));
    socket.on('close', () => this.#replies.end(CLOSED));
  }

  /** The next reply, or the greeting of an inbound socket. */
  receive(): Promise<Frame> {
    return this.#replies.take();
  }

  /** Sends the commands in one write, and rejects if any is refused. An `api` result is just its body. For one caller at a time. */
  async send(...commands: EslCommand[]): Promise<Frame[]> {
    if (commands.flat().some((line) => /[\r\n\0]/.test(line)))
      throw new Error('a command holds a line break');
    this.#socket.write(commands.map((lines) => `${lines.join('\n')}\n\n`).join(''));
    const replies: Frame[] = [];
    while (replies.length < commands.length) {
      const reply = await this.receive();
      const text = percentDecode(reply.headers['reply-text'] ?? '').toString();
      if (text.startsWith('-ERR'))
        throw new Error(`FreeSWITCH refused a command: ${text.slice(0, 80).trim()}`);
      replies.push(reply);
    }
    return replies;
  }

  destroy(): void {
    this.#socket.destroy();
  }
}

export async function authenticate(socket: EventSocket, password: string): Promise<void> {
  const greeting = await inTime(socket.receive());
  if (greeting.headers['content-type'] !== 'auth/request') {
    throw new Error(
      'FreeSWITCH turned the connection away; check apply-inbound-acl in event_socket.conf.xml',
    );
  }
  await inTime(socket.send([`auth ${password}`])).catch((error) => {
    throw new Error(`cannot log in; is the password right? ${messageOf(error)}`);
  });
}

export function inTime<T>(reply: Promise<T>): Promise<T> {
  return within(REPLY_TIMEOUT_MS, reply, () => {
    throw new Error(`no reply within ${REPLY_TIMEOUT_MS} ms`);
  });
}
