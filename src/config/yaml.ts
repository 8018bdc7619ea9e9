import { dirname, resolve as resolvePath } from 'node:path';
import { isAlias, isMap, isNode, isScalar, isSeq, type Node, type YAMLMap } from 'yaml';
import type { Environment } from '../client/importers/source.js';
import { type Complaint, type Path, toConfigError } from '../client/options/complaints.js';
import { isMapping } from '../client/options/fields.js';
import { ConfigError, firstFew, type Place, type Problem } from '../common/config-error.js';
import { messageOf } from '../common/errors.js';
import { readTextFile } from '../common/text-file.js';
import { rereadWith } from './rotation.js';
import { slipInPlainText, withoutJsonComments } from './slips.js';
import { MAX_DEPTH, parseDocument, TOO_DEEP, type YamlDocument } from './yaml-document.js';

export interface YamlFile {
  data: unknown;
  /** The line of a key, or of its nearest parent that the file has. */
  placeOf(path: Path): Place;
  /** Text that is valid YAML, but looks like a mistake. */
  slips?: Problem[];
}

/** The last branch skips one that is never closed, or the rest of its line would be searched again for each. */
const REFERENCE =
  /\$\$\{|\$\{file:([^}\n]+)\}|\$\{([A-Za-z_]\w*)(?::-([^}\n]*))?\}|(\$\{(?:file:|[A-Za-z_]\w*:-)[^}\n]*)/g;
// Braces mean something in YAML, so references hide behind private-use characters while it is parsed.
// Their values go in afterwards, and so can never change the structure.
const HIDDEN_REFERENCE = /\ue000(\d+)\ue001/g;

/** What comes before the password in a URL of PostgreSQL. */
const BEFORE_PASSWORD = /^postgres(ql)?:\/\/[^/:@]*:$/i;

/** A line's indentation and key. Text copied from a web page often has no-break spaces there. */
const LAYOUT = /^[ \u00a0-]*(\w+:\u00a0*)?/gm;

/** Their defaults, the local server, no secret and no encryption, are not what someone who wrote the key wants. */
const NEEDS_VALUE = ['servers', 'secret', 'tls', 'linkTls'];

const TAGGED =
  'YAML reads a word that starts with ! as a tag, and it is ignored; if it is text, put it in quotes';

/** Aliases that refer to each other grow exponentially. */
const MAX_VALUES = 500_000;
const MAX_CHARACTERS = 16 * 1024 * 1024;
const TOO_MUCH = `its aliases and references come to more than ${MAX_VALUES} values or ${MAX_CHARACTERS} characters`;

/** Parses YAML or JSON, and fills in `${NAME}`, `${NAME:-default}` and `${file:path}`. */
export function parseYaml(text: string, file: string, env: Environment): YamlFile {
  const references: { secretFile?: string; name?: string; fallback?: string }[] = [];
  const hidden = text
    .replace(LAYOUT, (layout) => layout.replaceAll('\u00a0', ' '))
    .replace(
      REFERENCE,
      (_, secretFile, name, fallback, unclosed) =>
        unclosed ?? `\ue000${references.push({ secretFile, name, fallback }) - 1}\ue001`,
    );
  const document = parseDocument(withoutJsonComments(hidden), file);

  function placeOf(path: Path): Place {
    let node: unknown = document.root;
    let offset = 0;
    for (const part of path) {
      const pair = isMap(node)
        ? node.items.find(({ key }) => isScalar(key) && String(key.value) === part)
        : undefined;
      node = isSeq(node) ? node.items[Number(part)] : pair?.value;
      const marker = pair?.key ?? node;
      if (isNode(marker)) offset = marker.range?.[0] ?? offset;
    }
    return document.placeAt(offset);
  }

  const folder = resolvePath(dirname(file));
  function resolve(index: number): string {
    const { secretFile, name, fallback } = references[index] ?? {};
    // Editors and `echo` end a file with a line break, which is never part of the secret.
    if (secretFile) return readTextFile(resolvePath(folder, secretFile.trim())).replace(/\n$/, '');
    if (name === undefined) return '${';
    const value = fallback === undefined ? env[name] : env[name] || fallback;
    if (value === undefined) throw new Error(`environment variable ${name} is not set`);
    return value;
  }

  const unresolved: Complaint[] = [];
  function fillText(text: string, path: Path): string {
    const loaded: string[] = [];
    const filled = substitute(counted(text), (index) => {
      try {
        loaded[index] = resolve(index);
      } catch (error) {
        unresolved.push({ path, message: messageOf(error) });
      }
      return counted(loaded[index] ?? '');
    });
    function again(index: number): string {
      const value = references[index]?.secretFile ? resolve(index) : (loaded[index] ?? '');
      if (loaded[index] && !value) throw new Error('the file is being rewritten');
      return value;
    }
    if (/^postgres\.(url|directUrl)$/.test(path.join('.'))) rereadWith(filled, () => substitute(text, again));
    return filled;
  }

  let [values, characters] = [0, 0];
  function counted(text: string): string {
    characters += text.length;
    if (characters > MAX_CHARACTERS) throw new ConfigError({ file, message: TOO_MUCH });
    return text;
  }

  function fill(value: unknown, path: Path): unknown {
    if (++values > MAX_VALUES) throw new ConfigError({ file, message: TOO_MUCH });
    if (typeof value === 'string') return fillText(value, path);
    if (typeof value !== 'object' || value === null) return value;
    if (path.length >= MAX_DEPTH) throw new ConfigError({ ...placeOf(path), message: TOO_DEEP });
    if (Array.isArray(value)) return value.map((element, at) => fill(element, [...path, at]));
    // A key with no value counts as left out, but stays, so that an unknown one is still found.
    const filled = (key: string, entry: unknown) =>
      entry === null && !NEEDS_VALUE.includes(key) ? undefined : fill(entry, [...path, key]);
    return Object.fromEntries(Object.entries(value).map(([key, entry]) => [key, filled(key, entry)]));
  }

  const { data: plain, slips } = toData(document);
  const data = fill(plain ?? {}, []);
  if (unresolved.length > 0) throw toConfigError(unresolved, placeOf);
  return { data, placeOf, slips };
}

function substitute(text: string, resolve: (index: number) => string): string {
  return text.replace(HIDDEN_REFERENCE, (reference, index, at) => {
    const value = resolve(Number(index));
    const isPassword = text[at + reference.length] === '@' && BEFORE_PASSWORD.test(text.slice(0, at));
    // Generated passwords and tokens have these. Other passwords may be percent-encoded already.
    return isPassword && /[/?#]/.test(value) ? encodeURIComponent(value) : value;
  });
}

/** Plain values, in which aliases share what they refer to. The library's own way is quadratic in the aliases. */
function toData({ root, placeAt }: YamlDocument): { data: unknown; slips: Problem[] } {
  const anchors = new Map<string, unknown>();
  const mistakes: { node: unknown; message: string }[] = [];
  const slips: typeof mistakes = [];
  const placeOf = (node: unknown) => placeAt((isNode(node) && node.range?.[0]) || 0);
  let merged = 0;

  function convert(node: unknown, isSql = false): unknown {
    if (!isNode(node)) return null;
    if (node.tag?.startsWith('!')) slips.push({ node, message: TAGGED });
    const value = contentOf(node, isSql);
    if (node.anchor) anchors.set(node.anchor, value);
    return value;
  }

  function contentOf(node: Node, isSql: boolean): unknown {
    if (isMap(node)) return mapping(node);
    if (isSeq(node)) return node.items.map((item) => convert(item));
    if (isAlias(node)) {
      if (!anchors.has(node.source))
        mistakes.push({
          node,
          message: 'not valid YAML: an alias refers to itself, or to no anchor above it',
        });
      return anchors.get(node.source);
    }
    const message = node.type === 'PLAIN' && !isSql && slipInPlainText(node.source ?? '');
    if (message) slips.push({ node, message });
    return node.value;
  }

  function mapping({ items }: YAMLMap): unknown {
    const entries = new Map<string, unknown>();
    const own = new Set<string>();
    for (const pair of items) {
      const key = convert(pair.key) ?? '';
      const value = convert(pair.value, key === 'query');
      // The library turns `<<` into a symbol.
      if (typeof key === 'symbol') merge(entries, value, pair.key);
      else if (typeof key === 'object')
        mistakes.push({ node: pair.key, message: 'a key must be text; put {{…}} in quotes' });
      else {
        if (own.has(String(key)))
          mistakes.push({ node: pair.key, message: 'not valid YAML: Map keys must be unique' });
        own.add(String(key));
        entries.set(String(key), value);
      }
    }
    return Object.fromEntries(entries);
  }

  function merge(entries: Map<string, unknown>, sources: unknown, node: unknown): void {
    for (const source of [sources].flat()) {
      const added = isMapping(source) ? Object.entries(source) : [];
      merged += added.length + 1;
      if (merged > MAX_VALUES) throw new ConfigError({ ...placeOf(node), message: TOO_MUCH });
      if (!isMapping(source)) mistakes.push({ node, message: 'not valid YAML: << takes only mappings' });
      for (const [key, value] of added) if (!entries.has(key)) entries.set(key, value);
    }
  }

  const data = convert(root);
  const placed = (all: typeof mistakes) =>
    firstFew(all, ({ node, message }) => ({ ...placeOf(node), message }));
  if (mistakes.length > 0) throw new ConfigError(...placed([...slips, ...mistakes]));
  return { data, slips: placed(slips) };
}
