import { type ByteString, type Bytes, int32 } from '../../common/bytes.js';
import { type CodeName, MemcachedError } from '../../common/errors.js';
import type { ReadBuffer } from '../../common/read-buffer.js';
import type { WriteBuffer } from '../../common/write-buffer.js';
import { isMarker } from './markers.js';
import {
  type Command,
  type Decoded,
  INCOMPLETE,
  MAX_STATS_BYTES,
  MAX_VALUE_BYTES,
  outOfStep,
  type Protocol,
  protocolError,
  Refusal,
  TAGS,
} from './protocol.js';

const HEADER_BYTES = 24;
const REQUEST = 0x80;
const RESPONSE = 0x81;

const OPCODES = {
  get: 0x00,
  set: 0x01,
  add: 0x02,
  replace: 0x03,
  delete: 0x04,
  incr: 0x05,
  decr: 0x06,
  flush: 0x08,
  version: 0x0b,
  append: 0x0e,
  prepend: 0x0f,
  stats: 0x10,
  touch: 0x1c,
  getAndTouch: 0x1d,
  auth: 0x21,
};

const OK = 0x00;
const NOT_FOUND = 0x01;
const EXISTS = 0x02;
const NOT_STORED = 0x05;
const AUTH_ERROR = 0x20;
const REFUSALS: Record<number, CodeName> = {
  3: 'E2BIG',
  4: 'CLIENT_ERROR',
  6: 'CLIENT_ERROR',
  129: 'NOT_SUPPORTED',
};

/** As a counter's expiry: do not create it. */
const ONLY_IF_PRESENT = 0xffff_ffff;

const uint64 = (number: bigint) => int32(Number(number >> 32n)) + int32(Number(number & 0xffff_ffffn));
const ZERO = uint64(0n);

/** Each key of a `getMany` has a packet, and so a tag, of its own. */
const tagOfKey = (tag: number, at: number) => tag + at * TAGS;

function opcodeOf(command: Command): number {
  if (command.verb === 'getMany') return OPCODES.get;
  if (command.verb === 'read') return command.expiry === undefined ? OPCODES.get : OPCODES.getAndTouch;
  if (command.verb !== 'store') return OPCODES[command.verb];
  // With a token the two are the same, but a set that is too large removes the old item.
  return command.cas === undefined ? OPCODES[command.mode] : OPCODES.replace;
}

/** The binary protocol, which SASL needs. */
export const binary: Protocol = {
  encode(command, output, tag = 0) {
    const send = (extras: ByteString, key: ByteString, value?: Bytes, cas?: bigint) =>
      writePacket(output, opcodeOf(command), tag, extras, key, value, cas);
    switch (command.verb) {
      case 'get':
      case 'delete':
        return send('', command.key);
      case 'getMany':
        for (const [at, key] of command.keys.entries())
          writePacket(output, OPCODES.get, tagOfKey(tag, at), '', key);
        return;
      case 'read':
      case 'touch':
        return send(command.expiry === undefined ? '' : int32(command.expiry), command.key);
      case 'store': {
        const { mode, key, value, flags, expiry, cas } = command;
        return send(
          mode === 'append' || mode === 'prepend' ? '' : int32(flags) + int32(expiry),
          key,
          value,
          cas,
        );
      }
      case 'incr':
      case 'decr':
        return send(uint64(command.delta) + ZERO + int32(ONLY_IF_PRESENT), command.key);
      case 'flush':
        return send(int32(command.expiry), '');
      case 'stats':
        return send('', command.group ?? '');
      case 'version':
        return send('', '');
      case 'auth':
        return send('', 'PLAIN', Buffer.from(`\0${command.username}\0${command.password}`));
    }
  },

  decode(command, input, tag = 0) {
    if (command.verb === 'getMany') return decodeValues(command, input, tag);
    const packet = readPacket(command, input, input.start, tag);
    if (!packet) return INCOMPLETE;
    if (command.verb === 'stats' && packet.status === OK) return decodeStats(command, input, tag);
    input.start = packet.end;
    return packet.status === OK
      ? decodeSuccess(command, input, packet)
      : decodeFailure(command, input, packet);
  },
};

function writePacket(
  output: WriteBuffer,
  opcode: number,
  tag: number,
  extras: ByteString,
  key: ByteString,
  value: Bytes = '',
  cas?: bigint,
): void {
  const head = String.fromCharCode(
    REQUEST,
    opcode,
    key.length >> 8,
    key.length & 255,
    extras.length,
    0,
    0,
    0,
  );
  output.push(
    `${head}${int32(extras.length + key.length + value.length)}${int32(tag)}${cas ? uint64(cas) : ZERO}${extras}${key}`,
  );
  output.push(value);
}

/** A response, as offsets into the input. */
interface Packet {
  status: number;
  start: number;
  key: number;
  value: number;
  end: number;
}

function readPacket(command: Command, input: ReadBuffer, start: number, tag: number): Packet | undefined {
  const { bytes } = input;
  if (start < input.end && bytes[start] !== RESPONSE)
    throw protocolError('the reply is not in the binary protocol');
  if (input.end < start + HEADER_BYTES) return undefined;
  const key = start + HEADER_BYTES + bytes.readUInt8(start + 4);
  const value = key + bytes.readUInt16BE(start + 2);
  const end = start + HEADER_BYTES + bytes.readUInt32BE(start + 8);
  if (bytes[start + 1] !== opcodeOf(command) || end < value || end - value > MAX_VALUE_BYTES) {
    throw protocolError('a reply has a malformed header');
  }
  if (bytes.readUInt32BE(start + 12) !== tag) throw outOfStep();
  return input.reaches(end) ? { status: bytes.readUInt16BE(start + 6), start, key, value, end } : undefined;
}

function decodeSuccess(command: Command, input: ReadBuffer, packet: Packet): Decoded {
  const { bytes } = input;
  const { start, value, end } = packet;
  switch (command.verb) {
    case 'get':
    case 'read': {
      const flags = flagsOf(input, packet);
      if (command.verb === 'get') return isMarker(flags) ? undefined : input.text(value, end);
      return { value: input.copy(value, end), flags, cas: bytes.readBigUInt64BE(start + 16) };
    }
    case 'incr':
    case 'decr':
      if (end !== value + 8) throw protocolError('a counter does not have 8 bytes');
      return bytes.readBigUInt64BE(value);
    case 'store':
      return 'stored';
    case 'version':
      return bytes.toString('latin1', value, end);
    default:
      return true;
  }
}

function decodeFailure(command: Command, input: ReadBuffer, { status, value, end }: Packet): Decoded {
  if (command.verb === 'store' && (status === NOT_FOUND || status === EXISTS || status === NOT_STORED)) {
    if (command.cas === undefined) return 'not-stored';
    return status === EXISTS ? 'exists' : 'not-found';
  }
  if (status === NOT_FOUND && 'key' in command) {
    return command.verb === 'delete' || command.verb === 'touch' ? false : undefined;
  }
  const reason = input.bytes.toString('latin1', value, Math.min(end, value + 200));
  // This is also how `memcached -F` refuses a flush.
  if (status === AUTH_ERROR && command.verb !== 'flush') throw new MemcachedError('AUTH_FAILURE', reason);
  return new Refusal(status === NOT_FOUND ? 'NOT_SUPPORTED' : (REFUSALS[status] ?? 'SERVER_ERROR'), reason);
}

/** A packet for each key. */
function decodeValues(command: Command & { keys: unknown[] }, input: ReadBuffer, tag: number): Decoded {
  const packets: Packet[] = [];
  while (packets.length < command.keys.length) {
    const packet = readPacket(
      command,
      input,
      packets.at(-1)?.end ?? input.start,
      tagOfKey(tag, packets.length),
    );
    if (!packet) return INCOMPLETE;
    packets.push(packet);
  }
  input.start = packets.at(-1)?.end ?? input.start;
  const failed = packets.find(({ status }) => status !== OK && status !== NOT_FOUND);
  if (failed) return decodeFailure(command, input, failed);
  return packets.map((packet) =>
    packet.status === OK && !isMarker(flagsOf(input, packet))
      ? input.bytes.toString('latin1', packet.value, packet.end)
      : undefined,
  );
}

function flagsOf(input: ReadBuffer, { start, key }: Packet): number {
  if (key !== start + HEADER_BYTES + 4) throw protocolError('a value comes without flags');
  return input.bytes.readUInt32BE(start + HEADER_BYTES);
}

/** A packet for each statistic, and then one without a key. */
function decodeStats(command: Command, input: ReadBuffer, tag: number): Decoded {
  const stats: [string, string][] = [];
  for (let start = input.start; start - input.start < MAX_STATS_BYTES; ) {
    const packet = readPacket(command, input, start, tag);
    if (!packet) return INCOMPLETE;
    if (packet.status !== OK) throw protocolError('the stats break off with an error');
    const { key, value, end } = packet;
    start = end;
    if (key === value) {
      input.start = end;
      return Object.fromEntries(stats);
    }
    stats.push([input.bytes.toString('latin1', key, value), input.bytes.toString('latin1', value, end)]);
  }
  throw protocolError(`the stats are longer than ${MAX_STATS_BYTES} bytes`);
}
