import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { ConfigError } from './config-error.js';
import { messageOf } from './errors.js';

const MAX_FILE_BYTES = 4 * 1024 * 1024;

const REASONS: Record<string, string> = { ENOENT: 'no such file', EACCES: 'permission denied' };

/** The one place that reads users' files. Whatever the encoding and line endings, the text comes back clean. */
export function readTextFile(file: string): string {
  try {
    const stats = statSync(file);
    // Reading a pipe or a device could block for ever.
    if (!stats.isFile()) throw new Error('not a regular file');
    if (stats.size > MAX_FILE_BYTES) throw new Error(`${stats.size} bytes; the limit is ${MAX_FILE_BYTES}`);
    return decodeText(readFileSync(file));
  } catch (error) {
    throw new ConfigError({
      file,
      message: REASONS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error),
    });
  }
}

function decodeText(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  const text = encoding ? new TextDecoder(encoding).decode(bytes) : decodeByLine(bytes);
  if (text.includes('\0')) throw new Error('holds NUL characters; save it as UTF-8 text');
  // Files joined with `cat` have marks in the middle, and DOS editors leave a Ctrl-Z at the end.
  const unmarked = text.replaceAll('\ufeff', '').replace(/\r+\n|\r/g, '\n');
  return withoutFence(unmarked.endsWith('\x1a') ? unmarked.slice(0, -1) : unmarked);
}

/** Text copied from a chat or a README may still be in its Markdown fence. The line numbers stay. */
function withoutFence(text: string): string {
  const [opening, fence] = /^\s*(`{3,9}|~{3,9})[\w +-]*(?=\n)/.exec(text) ?? [];
  if (!opening || !fence) return text;
  const rest = text.slice(opening.length).trimEnd();
  return rest.endsWith(`\n${fence}`) ? opening.replace(/[^\n]/g, '') + rest.slice(0, -fence.length) : text;
}

function encodingOf(bytes: Buffer): string | undefined {
  const [first, second] = bytes;
  // Without a mark, UTF-16 shows by the zero half of its first character, which in a config file is ASCII.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return isUtf8(bytes) ? 'utf-8' : undefined;
}

/** One Latin-1 comment in a UTF-8 file must not change what the other lines mean. */
function decodeByLine(bytes: Buffer): string {
  const lines = bytes
    .toString('latin1')
    .split(/(?<=[\r\n])/)
    .map((line) => Buffer.from(line, 'latin1'));
  return lines
    .map((line) => (isUtf8(line) ? line.toString() : new TextDecoder('windows-1252').decode(line)))
    .join('');
}
