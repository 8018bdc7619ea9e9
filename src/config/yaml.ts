import { dirname, resolve as resolvePath } from 'node:path';
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { keyOf, type Path } from '../client/options/complaints.js';
import type { Environment } from '../client/options/import/source.js';
import { ConfigError, type Place, type Problem } from '../common/config-error.js';
import { messageOf } from '../common/errors.js';
import { readTextFile } from '../common/text-file.js';

export interface YamlFile {
  data: unknown;
  /** The line of a key, or of its nearest parent that the file has. */
  placeOf(path: Path): Place;
}

const REFERENCE = /\$\$\{|\$\{file:([^}\n]+)\}|\$\{([A-Za-z_]\w*)(?::-([^}\n]*))?\}/g;
// Braces mean something in YAML, so references hide behind private-use characters while it is parsed.
// Their values go in afterwards, and so can never change the structure.
const HIDDEN_REFERENCE = /\ue000(\d+)\ue001/g;

/** A line's indentation and key. Text copied from a web page often has no-break spaces there. */
const LAYOUT = /^[ \u00a0-]*(\w+:\u00a0*)?/gm;

/** Their defaults, the local server, no secret and no encryption, are not what someone who wrote the key wants. */
const NEEDS_VALUE = ['servers', 'secret', 'tls', 'linkTls'];

/** Parses YAML or JSON, and fills in `${NAME}`, `${NAME:-default}` and `${file:path}`. */
export function parseYaml(text: string, file: string, env: Environment): YamlFile {
  const references: { secretFile?: string; name?: string; fallback?: string }[] = [];
  const hidden = text
    .replace(LAYOUT, (layout) => layout.replaceAll('\u00a0', ' '))
    .replace(
      REFERENCE,
      (_, secretFile, name, fallback) => `\ue000${references.push({ secretFile, name, fallback }) - 1}\ue001`,
    );
  const lineCounter = new LineCounter();
  const document = parseDocument(hidden, {
    lineCounter,
    prettyErrors: false,
    merge: true,
    logLevel: 'error',
  });
  const placeAt = (offset: number) => ({ file, line: lineCounter.linePos(offset).line });

  const [syntaxError] = document.errors;
  if (syntaxError) {
    // The parser quotes the text that it stumbled on, which may be a password.
    const message = syntaxError.message.replace(/: .*| ".*/s, '');
    throw new ConfigError({ ...placeAt(syntaxError.pos[0]), message: `not valid YAML: ${message}` });
  }

  function placeOf(path: Path): Place {
    let node: unknown = document.contents;
    let offset = 0;
    for (const part of path) {
      const pair = isMap(node)
        ? node.items.find(({ key }) => isScalar(key) && String(key.value) === part)
        : undefined;
      node = isSeq(node) ? node.items[Number(part)] : pair?.value;
      const marker = pair?.key ?? node;
      if (isNode(marker)) offset = marker.range?.[0] ?? offset;
    }
    return placeAt(offset);
  }

  const problems: Problem[] = [];
  function resolve(index: number, path: Path): string {
    const { secretFile, name, fallback } = references[index] ?? {};
    try {
      // Editors and `echo` end a file with a line break, which is never part of the secret.
      if (secretFile) return readTextFile(resolvePath(dirname(file), secretFile.trim())).replace(/\n$/, '');
      if (name === undefined) return '${';
      const value = fallback === undefined ? env[name] : env[name] || fallback;
      if (value === undefined) throw new Error(`environment variable ${name} is not set`);
      return value;
    } catch (error) {
      problems.push({ ...placeOf(path), key: keyOf(path), message: messageOf(error) });
      return '';
    }
  }

  function fill(value: unknown, path: Path): unknown {
    if (typeof value === 'string')
      return value.replace(HIDDEN_REFERENCE, (_, index) => resolve(Number(index), path));
    if (typeof value !== 'object' || value === null) return value;
    if (path.length > 16) throw new Error('nested too deeply, or an alias refers to itself');
    if (Array.isArray(value)) return value.map((element, at) => fill(element, [...path, at]));
    // A key with no value counts as left out, but stays, so that an unknown one is still found.
    const filled = (key: string, entry: unknown) =>
      entry === null && !NEEDS_VALUE.includes(key) ? undefined : fill(entry, [...path, key]);
    return Object.fromEntries(Object.entries(value).map(([key, entry]) => [key, filled(key, entry)]));
  }

  let data: unknown;
  try {
    data = fill(document.toJS() ?? {}, []);
  } catch (error) {
    problems.push({ file, message: `not valid YAML: ${messageOf(error).replace(/: .*/s, '')}` });
  }
  if (problems.length > 0) throw new ConfigError(...problems);
  return { data, placeOf };
}
