import type { ReadBuffer } from '../../common/read-buffer.js';
import {
  decodeServerReply,
  encodeServerCommand,
  findLine,
  hasBlock,
  lineText,
  parseUint64,
  refusalOrThrow,
  takeLine,
} from './lines.js';
import { isMarker } from './markers.js';
import {
  type Command,
  type Decoded,
  INCOMPLETE,
  outOfStep,
  type Protocol,
  protocolError,
} from './protocol.js';

const RESULTS: Partial<Record<Command['verb'], Map<string, Decoded>>> = {
  store: new Map([
    ['STORED', 'stored'],
    ['NOT_STORED', 'not-stored'],
    ['EXISTS', 'exists'],
    ['NOT_FOUND', 'not-found'],
  ]),
  delete: new Map([
    ['DELETED', true],
    ['NOT_FOUND', false],
  ]),
  touch: new Map([
    ['TOUCHED', true],
    ['NOT_FOUND', false],
  ]),
};

const END = 'END\r\n';

/** The classic text protocol, for twemproxy and for servers before 1.6. */
export const text: Protocol = {
  encode(command, output) {
    switch (command.verb) {
      case 'get':
        return output.push(`get ${command.key}\r\n`);
      case 'read':
        return output.push(
          `${command.expiry === undefined ? 'gets' : `gats ${command.expiry}`} ${command.key}\r\n`,
        );
      case 'store': {
        const { mode, key, value, flags, expiry, cas } = command;
        const operands = `${key} ${flags} ${expiry} ${value.length}`;
        output.push(cas === undefined ? `${mode} ${operands}\r\n` : `cas ${operands} ${cas}\r\n`);
        output.push(value);
        return output.push('\r\n');
      }
      case 'delete':
        return output.push(`delete ${command.key}\r\n`);
      case 'incr':
      case 'decr':
        return output.push(`${command.verb} ${command.key} ${command.delta}\r\n`);
      case 'touch':
        return output.push(`touch ${command.key} ${command.expiry}\r\n`);
      default:
        return encodeServerCommand(command, output);
    }
  },

  decode(command, input) {
    const lineEnd = findLine(input);
    if (lineEnd < 0) return INCOMPLETE;
    if (!('key' in command)) return decodeServerReply(command, input, lineEnd);
    if (command.verb === 'get' || command.verb === 'read') return decodeValue(command, input, lineEnd);
    const line = takeLine(input, lineEnd);
    const results = RESULTS[command.verb];
    if (results) return results.get(line) ?? refusalOrThrow(line);
    if (line === 'NOT_FOUND') return undefined;
    return /^\d/.test(line) ? parseUint64(line) : refusalOrThrow(line);
  },
};

function decodeValue(
  command: Extract<Command, { verb: 'get' | 'read' }>,
  input: ReadBuffer,
  lineEnd: number,
): Decoded {
  const [, sentKey, flags, size, cas = '0'] =
    /^VALUE ([^ ]+) (\d+) (\d+)(?: (\d+))?$/.exec(lineText(input, input.start, lineEnd)) ?? [];
  if (sentKey === undefined) {
    const line = takeLine(input, lineEnd);
    return line === 'END' ? undefined : refusalOrThrow(line);
  }
  if (sentKey !== command.key) throw outOfStep();
  const from = lineEnd + 1;
  const to = from + Number(size);
  const end = to + 2 + END.length;
  if (!hasBlock(input, from, to - from) || !input.reaches(end)) return INCOMPLETE;
  if (input.bytes.toString('latin1', to + 2, end) !== END)
    throw protocolError('a value is not followed by END');
  input.start = end;
  if (command.verb === 'get') return isMarker(Number(flags)) ? undefined : input.text(from, to);
  return { value: input.copy(from, to), flags: Number(flags), cas: parseUint64(cas) };
}
