import type { ReadBuffer } from '../../common/read-buffer.js';
import {
  decimal,
  decodeServerReply,
  decodeValues,
  encodeServerCommand,
  findLine,
  hasBlock,
  parseUint64,
  refusalOrThrow,
  SPACE,
  takeLine,
  tokenEnd,
} from './lines.js';
import { isMarker, LEASE_FLAGS } from './markers.js';
import {
  type Command,
  type Decoded,
  INCOMPLETE,
  outOfStep,
  type Protocol,
  type StoreCommand,
  TAGS,
} from './protocol.js';
import { text } from './text.js';

const MODES = { set: '', add: ' ME', replace: ' MR', append: ' MA', prepend: ' MP' };

// A reply's first two bytes say what it is.
const status = (name: string) => (name.charCodeAt(0) << 8) | name.charCodeAt(1);
const VALUE = status('VA');
const DONE = status('HD');
const MISS = status('EN');
const NOT_FOUND = status('NF');
const NOT_STORED = status('NS');
const EXISTS = status('EX');

const FLAGS_TOKEN = 'f'.charCodeAt(0);
const CAS_TOKEN = 'c'.charCodeAt(0);
const LEASE_TOKEN = 'Z'.charCodeAt(0);
const TAG_TOKEN = 'O'.charCodeAt(0);
const FIRST_TAG = '0'.charCodeAt(0);

/** How a command's line ends, for each tag. The server gives the token back, but not with an error or on old misses. */
const ENDINGS = Array.from({ length: TAGS }, (_, tag) =>
  [' O', String.fromCharCode(FIRST_TAG + tag), '\r\n'].join(''),
);
const GET_ENDINGS = ENDINGS.map((ending) => [' v f', ending].join(''));

/** Below any item size that memcached can be given in practice. */
const SURELY_FITS_BYTES = 64 * 1024;

/** An `ms` that is too large removes the old item whatever its condition. The classic commands leave it alone. */
function needsClassic(command: StoreCommand): boolean {
  return command.value.length > SURELY_FITS_BYTES && (command.mode !== 'set' || command.cas !== undefined);
}

/** The meta protocol of memcached 1.6. */
export const meta: Protocol = {
  encode(command, output, tag = 0) {
    const ending = ENDINGS[tag];
    switch (command.verb) {
      case 'get':
        return output.push(`mg ${command.key}${GET_ENDINGS[tag]}`);
      case 'getMany':
        encodeServerCommand(command, output);
        return output.push('mn\r\n');
      case 'store': {
        if (needsClassic(command)) return text.encode(command, output);
        const { key, value, flags, expiry, cas } = command;
        let line = `ms ${key} ${value.length}${MODES[command.mode]}`;
        if (flags !== 0) line += ` F${flags}`;
        if (expiry !== 0) line += ` T${expiry}`;
        if (cas !== undefined) line += ` C${cas}`;
        output.push(`${line}${ending}`);
        output.push(value);
        return output.push('\r\n');
      }
      case 'read': {
        const { key, withoutCas, expiry } = command;
        const touch = expiry === undefined ? '' : ` T${expiry}`;
        return output.push(`mg ${key}${withoutCas ? ' v f' : ' v f c'}${touch}${ending}`);
      }
      case 'delete':
        return output.push(`md ${command.key}${ending}`);
      case 'incr':
      case 'decr':
        return output.push(
          `ma ${command.key} v D${command.delta}${command.verb === 'decr' ? ' MD' : ''}${ending}`,
        );
      case 'touch':
        return output.push(`mg ${command.key} T${command.expiry}${ending}`);
      default:
        return encodeServerCommand(command, output);
    }
  },

  decode(command, input, tag = 0) {
    const lineEnd = findLine(input);
    if (lineEnd < 0) return INCOMPLETE;
    const { bytes, start } = input;
    const hasStatus = lineEnd - start >= 3 && (bytes[start + 2] as number) <= SPACE;
    const reply = hasStatus ? ((bytes[start] as number) << 8) | (bytes[start + 1] as number) : 0;
    switch (command.verb) {
      case 'get':
      case 'read':
      case 'incr':
      case 'decr':
        if (reply === VALUE) return decodeValue(command, input, lineEnd, tag);
        if (reply === MISS || reply === NOT_FOUND) return consume(input, lineEnd, tag, undefined);
        break;
      case 'store':
        if (needsClassic(command)) return text.decode(command, input);
        if (reply === DONE) return consume(input, lineEnd, tag, 'stored');
        if (reply === NOT_STORED) return consume(input, lineEnd, tag, 'not-stored');
        if (reply === EXISTS) return consume(input, lineEnd, tag, 'exists');
        if (reply === NOT_FOUND) return consume(input, lineEnd, tag, 'not-found');
        break;
      case 'delete':
      case 'touch':
        if (reply === DONE) return consume(input, lineEnd, tag, true);
        if (reply === MISS || reply === NOT_FOUND) return consume(input, lineEnd, tag, false);
        break;
      case 'getMany':
        return decodeValues(command, input, 'MN');
      default:
        return decodeServerReply(command, input, lineEnd);
    }
    return refusalOrThrow(takeLine(input, lineEnd));
  },
};

function consume(input: ReadBuffer, lineEnd: number, tag: number, reply: Decoded): Decoded {
  const { bytes } = input;
  for (let at = input.start + 2; bytes[at] === SPACE; ) {
    const token = at + 1;
    at = tokenEnd(bytes, token);
    if (bytes[token] === TAG_TOKEN && bytes[token + 1] !== FIRST_TAG + tag) throw outOfStep();
  }
  input.start = lineEnd + 1;
  return reply;
}

/** Reads `VA <size> <token>*` and its block. This runs for every hit, so it makes no string but the value. */
function decodeValue(command: Command, input: ReadBuffer, lineEnd: number, tag: number): Decoded {
  const { bytes } = input;
  let at = tokenEnd(bytes, input.start + 3);
  const size = decimal(bytes, input.start + 3, at);
  const from = lineEnd + 1;
  if (!hasBlock(input, from, size)) return INCOMPLETE;

  let flags = 0;
  let cas = 0n;
  let leased = false;
  while (bytes[at] === SPACE) {
    const token = at + 1;
    at = tokenEnd(bytes, token);
    if (bytes[token] === FLAGS_TOKEN) flags = decimal(bytes, token + 1, at);
    else if (bytes[token] === CAS_TOKEN) cas = parseUint64(bytes.toString('latin1', token + 1, at));
    else if (bytes[token] === LEASE_TOKEN) leased = true;
    else if (bytes[token] === TAG_TOKEN && bytes[token + 1] !== FIRST_TAG + tag) throw outOfStep();
  }
  // Another client's `mg N` lease is an empty item too, and no more a value than ours.
  if (leased && size === 0) flags = LEASE_FLAGS;

  const to = from + size;
  input.start = to + 2;
  if (command.verb === 'get') return isMarker(flags) ? undefined : input.text(from, to);
  if (command.verb === 'read') return { value: input.copy(from, to), flags, cas };
  return parseUint64(bytes.toString('latin1', from, to));
}
