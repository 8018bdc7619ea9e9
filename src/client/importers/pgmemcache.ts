// pgmemcache's settings in postgresql.conf.
import { existsSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import type { Place } from '../../common/config-error.js';
import { suggestion } from '../../common/suggestion.js';
import { Libmemcached } from './behaviors.js';
import { expandGlob, type Imported, Includes, type Line, refuse, serverList } from './source.js';

const PREFIX = 'pgmemcache.';
const KNOWN = [
  'default_servers',
  'default_behavior',
  'sasl_authentication_username',
  'sasl_authentication_password',
];
const SETTING = /^([\w.]+)(?![\w.])\s*(?:=\s*)?(?:'((?:[^'\\]|\\.|'')*)'|([^\s#'"=]+))\s*(?:#.*)?$/;
const ESCAPES: Record<string, string> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' };

export function readPostgresqlConf(file: string): Imported {
  const setup = new Libmemcached();
  const settings = readSettings(file, (message, place) => setup.note(message, place));
  const [servers, behaviors, username, password] = KNOWN.map((name) => settings.get(PREFIX + name));

  // The extension takes its servers first and its behaviors second, whatever their order in the file.
  if (servers)
    for (const server of serverList(servers.value, servers.place, `${PREFIX}default_servers`))
      setup.addServer(server, true);
  for (const entry of behaviors?.value.split(',') ?? []) {
    const [name = '', value] = entry.split(':').map((part) => part.trim());
    const [place, key] = [behaviors?.place ?? {}, `${PREFIX}default_behavior ${name}`];
    if (name)
      setup.set(
        name.toUpperCase().replace(/^MEMCACHED_BEHAVIOR_/, ''),
        value ?? refuse(place, key, 'expected NAME:value'),
        place,
        key,
      );
  }
  if (username?.value && password?.value) {
    Object.assign(setup.options, { protocol: 'binary', username: username.value, password: password.value });
  } else if (username?.value || password?.value) {
    setup.note(
      'has no effect here: SASL needs both a username and a password',
      (username ?? password)?.place,
    );
  }
  for (const [key, { place }] of settings) {
    const name = key.slice(PREFIX.length);
    const why =
      name === 'flush_on_commit'
        ? 'nothing is buffered'
        : `pgmemcache does not know it; ${suggestion(name, KNOWN)}`;
    if (!KNOWN.includes(name)) setup.note(`has no effect here: ${why}`, { ...place, key });
  }

  const imported = setup.result();
  if (settings.size === 0) refuse({ file }, undefined, `it has no ${PREFIX}* settings`);
  if (servers?.value.includes('[') && imported.options.distribution) {
    refuse(
      servers.place,
      `${PREFIX}default_servers`,
      'refused: pgmemcache hashes an IPv6 address with its brackets; use host names',
    );
  }
  return imported;
}

/** Ours only, by lower-case name. The last of a name wins, and ALTER SYSTEM's file comes last. */
function readSettings(
  file: string,
  note: (message: string, place: Place) => void,
): Map<string, { value: string; place: Place }> {
  const settings = new Map<string, { value: string; place: Place }>();
  const includes = new Includes();
  let dataFolder = dirname(file);

  function readLines(lines: Line[]): void {
    for (const { text, place } of lines) {
      const line = text.trim();
      if (!/^(pgmemcache\.|data_directory\b|include(_if_exists|_dir)?\b)/i.test(line)) continue;
      const [, written, quoted, bare = ''] = SETTING.exec(line) ?? [];
      const name = written?.toLowerCase() ?? refuse(place, undefined, "expected name = 'value'");
      const value = quoted?.replace(/''|\\([0-7]{1,3}|.)/g, unescaped) ?? bare;
      const path = resolve(dirname(place.file ?? file), value);
      if (name.startsWith(PREFIX)) settings.set(name, { value, place });
      else if (name === 'data_directory') dataFolder = path;
      else if (name === 'include_dir')
        for (const each of expandGlob(join(path, '*.conf'))) includes.read(each, place, readLines);
      else if (name === 'include' || existsSync(path)) includes.read(path, place, readLines);
    }
  }

  includes.read(file, undefined, readLines);
  if (basename(file) !== 'postgresql.conf') return settings;
  const altered = join(dataFolder, 'postgresql.auto.conf');
  if (existsSync(altered)) includes.read(altered, undefined, readLines);
  // PostgreSQL always makes the file, but only its own user may look into the data folder.
  else if (dataFolder !== dirname(file))
    note(
      'cannot be read, so whatever ALTER SYSTEM has set is missed; compare with SHOW pgmemcache.default_servers',
      { file: altered },
    );
  return settings;
}

function unescaped(_: string, escaped = "'"): string {
  return /^[0-7]/.test(escaped)
    ? String.fromCharCode(Number.parseInt(escaped, 8))
    : (ESCAPES[escaped] ?? escaped);
}
