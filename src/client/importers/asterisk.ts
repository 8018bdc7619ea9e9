// res_memcached's memcached.conf, in Asterisk's own syntax.
import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { Place } from '../../common/config-error.js';
import { suggestion } from '../../common/suggestion.js';
import { expandGlob, type Imported, Includes, type Line, refuse, serverAt, wholeNumber } from './source.js';

interface Setting {
  name: string;
  value: string;
  place: Place;
}

interface Section {
  name: string;
  template: boolean;
  place: Place;
  settings: Setting[];
  /** The last setting of each name, which `+=` adds to. */
  latest: Map<string, Setting>;
}

const KNOWN = ['server', 'ttl', 'keyprefix', 'hash', 'binary_proto'];

export function readAsteriskFile(file: string): Imported {
  const sections = readSections(file);
  const general = sections.find(({ name, template }) => name === 'general' && !template);
  if (!general) refuse({ file }, undefined, 'there is no [general] section');
  const imported: Imported = { options: {}, notes: [] };
  const servers: string[] = [];
  for (const { name, value, place } of general.settings) {
    const note = (message: string) => imported.notes.push({ ...place, key: name, message });
    if (name === 'server') servers.push(serverAt(value.replace(/^"(.*)"$/, '$1'), place, name));
    else if (name === 'ttl') imported.options.defaultTtl = wholeNumber(value || '0', place, name);
    else if (name === 'keyprefix') imported.options.namespace = value.replace(/^"(.*)"$/, '$1');
    else if (KNOWN.includes(name))
      note("has no effect here: res_memcached ignores it too, and uses libmemcached's default");
    else note(`has no effect here: res_memcached does not know it; ${suggestion(name, KNOWN)}`);
  }
  for (const { name, template, place } of sections) {
    if (!template && place !== general.place)
      imported.notes.push({
        ...place,
        key: `[${name}]`,
        message: 'has no effect here: only the first [general] is read',
      });
  }
  if (servers.length > 0) imported.options.servers = servers;
  return imported;
}

function add({ settings, latest }: Section, setting: Setting): void {
  settings.push(setting);
  latest.set(setting.name, setting);
}

function readSections(file: string): Section[] {
  const sections: Section[] = [];
  const firstNamed = new Map<string, Section>();
  const includes = new Includes();
  let current: Section | undefined;

  function startSection(name: string, modifiers: string[], place: Place): void {
    const find = (wanted: string) =>
      firstNamed.get(wanted) ?? refuse(place, undefined, `there is no [${wanted}] above`);
    current = modifiers.includes('+')
      ? find(name)
      : { name, template: modifiers.includes('!'), place, settings: [], latest: new Map() };
    for (const parent of modifiers) {
      if (parent !== '+' && parent !== '!')
        for (const setting of [...find(parent).settings]) add(current, { ...setting });
      if (current.settings.length > 10_000)
        refuse(place, undefined, 'the section inherits more than 10000 settings');
    }
    if (!modifiers.includes('+')) sections.push(current);
    if (!firstNamed.has(name)) firstNamed.set(name, current);
  }

  function include(directive: string, target: string, place: Place): void {
    if (directive === 'exec')
      refuse(place, '#exec', 'refused: it runs a program; put its output in the file');
    const path = resolve(dirname(file), target.replace(/^["<](.*)[">]$/, '$1'));
    const files = /[*?]/.test(path)
      ? expandGlob(path)
      : directive === 'include' || existsSync(path)
        ? [path]
        : [];
    for (const each of files) includes.read(each, place, readLines);
  }

  function readLines(lines: Line[]): void {
    for (const { text, place } of withoutComments(lines)) {
      const [, directive, target = ''] = /^#(include|tryinclude|exec)\s*(.*)$/i.exec(text) ?? [];
      const [, section, modifiers = ''] = /^\[([^\]]*)\]\s*(?:\((.*)\))?$/.exec(text) ?? [];
      const equals = text.indexOf('=');
      if (directive) include(directive.toLowerCase(), target, place);
      else if (section !== undefined)
        startSection(
          section.trim().toLowerCase(),
          modifiers
            .toLowerCase()
            .split(/[\s,]+/)
            .filter(Boolean),
          place,
        );
      else if (equals < 1)
        refuse(place, undefined, 'expected name=value, [section] or #include; comments start with ;');
      else if (!current) refuse(place, undefined, 'a setting comes before any [section]');
      else {
        const appends = text[equals - 1] === '+';
        const name = text
          .slice(0, appends ? equals - 1 : equals)
          .trim()
          .toLowerCase();
        const value = text
          .slice(equals + 1)
          .replace(/^>/, '')
          .trim();
        const earlier = appends ? current.latest.get(name) : undefined;
        if (earlier) earlier.value += value;
        else add(current, { name, value, place });
      }
    }
  }

  includes.read(file, undefined, readLines);
  return sections;
}

/** `;` to the end of the line, `;--` to `--;` across lines and nested, and `\;` for a semicolon. */
function* withoutComments(lines: Line[]): Generator<Line> {
  const open: Place[] = [];
  for (const { text, place } of lines) {
    let kept = '';
    for (const [token] of text.matchAll(/\\;|;--(?!-)|--;|[^\\;-]+|./gs)) {
      if (token === ';--') open.push(place);
      else if (open.length > 0) open.length -= token === '--;' ? 1 : 0;
      else if (token === ';' || token === '--;') {
        kept += token.slice(0, -1);
        break;
      } else kept += token === '\\;' ? ';' : token;
    }
    if (kept.trim()) yield { text: kept.trim(), place };
  }
  if (open[0]) refuse(open[0], undefined, 'this ;-- comment is never closed');
}
