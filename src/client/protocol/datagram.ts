// One request as a UDP datagram: memcached's frame header, and a command that asks for no reply.
import { MemcachedError } from '../../common/errors.js';
import { WriteBuffer } from '../../common/write-buffer.js';
import { binary } from './binary.js';
import type { protocols } from './index.js';
import type { Command } from './protocol.js';
import { text } from './text.js';

/** With the frame header. memcached takes no request that spans datagrams, and this is the size of its own. */
const MAX_DATAGRAM_BYTES = 1400;
const FRAME_BYTES = 8;

/** The binary protocol's quiet opcodes. `touch` has none, so its reply is dropped. */
const QUIET: Partial<Record<string, number>> = {
  set: 0x11,
  add: 0x12,
  replace: 0x13,
  delete: 0x14,
  incr: 0x15,
  decr: 0x16,
  flush: 0x18,
  append: 0x19,
  prepend: 0x1a,
};
/** Where a binary counter request has its initial value, which its expiry follows. */
const INITIAL_OFFSET = 32;

/** A command that is of use without its reply. With `create`, the server itself creates a missing counter. */
export type OneWayCommand = Extract<
  Command,
  { verb: 'store' | 'delete' | 'incr' | 'decr' | 'touch' | 'flush' }
> & {
  create?: { initial: bigint; expiry: number };
};

export function needsAnswer(what: string): MemcachedError {
  return new MemcachedError(
    'NOT_SUPPORTED',
    `${what} needs an answer, and with udp: true there is none; use a client without udp`,
  );
}

/** Throws a MemcachedError for a request that does not fit. */
export function encodeDatagram(
  command: OneWayCommand,
  protocol: keyof typeof protocols,
  requestId: number,
): Buffer {
  const parts = protocol === 'binary' ? quietBinary(command) : quietText(command, protocol);
  const size = parts.reduce((sum, part) => sum + part.length, FRAME_BYTES);
  if (size > MAX_DATAGRAM_BYTES) {
    throw new MemcachedError(
      'E2BIG',
      `the request has ${size} bytes, and one UDP datagram holds ${MAX_DATAGRAM_BYTES}; use a client without udp`,
    );
  }
  // The request's id, this datagram's number (0), how many there are (1), and a reserved 0.
  const frame = Buffer.from([(requestId >> 8) & 255, requestId & 255, 0, 0, 0, 1, 0, 0]);
  return Buffer.concat([frame, ...parts], size);
}

function quietBinary(command: OneWayCommand): Buffer[] {
  const output = new WriteBuffer();
  binary.encode(command, output);
  const request = output.take();
  const opcode = QUIET[command.verb === 'store' ? command.mode : command.verb];
  if (opcode !== undefined) request[1] = opcode;
  if (command.create) {
    request.writeBigUInt64BE(command.create.initial, INITIAL_OFFSET);
    request.writeUInt32BE(command.create.expiry, INITIAL_OFFSET + 8);
  }
  return [request];
}

/** Under `meta` too the classic commands are sent: `noreply` silences more than `q` does. */
function quietText(command: OneWayCommand, protocol: 'meta' | 'text'): Buffer[] {
  if (command.create && 'delta' in command) {
    if (protocol === 'text') throw needsAnswer("under protocol: text, a counter's initial value");
    const { key, delta, verb, create } = command;
    const mode = verb === 'decr' ? ' MD' : '';
    return [Buffer.from(`ma ${key} q N${create.expiry} J${create.initial} D${delta}${mode}\r\n`, 'latin1')];
  }
  const output = new WriteBuffer();
  text.encode(command, output);
  const request = output.take();
  const lineEnd = request.indexOf('\r\n');
  return [request.subarray(0, lineEnd), Buffer.from(' noreply'), request.subarray(lineEnd)];
}
