import { basename } from 'node:path';
import { firstFew } from '../../common/config-error.js';
import { readTextFile } from '../../common/text-file.js';
import { readAsteriskFile } from './asterisk.js';
import { readFreeswitchFile } from './freeswitch.js';
import { readKamailioFile } from './kamailio.js';
import { readOptionFile, readOptionString } from './libmemcached.js';
import { readPostgresqlConf } from './pgmemcache.js';
import type { Environment } from './source.js';
import { type Imported, refuse } from './source.js';

type Reader = (file: string, env: Environment) => Imported;

/** A line that only this format has, and the name that it usually goes by. */
const FORMATS: [line: RegExp, name: RegExp, read: Reader][] = [
  [/^\s*<(\?xml|!--|configuration|include|document)/i, /\.xml$/i, readFreeswitchFile],
  [
    /^[ \t]*(modparamx?\s*\(|loadmodulex?\b|#!(kamailio|define|(try)?defenvs?|substdefs?)\b|(#!)?(include|import)_file\b)/im,
    /kamailio.*\.cfg$/i,
    readKamailioFile,
  ],
  [
    /^[ \t]*(pgmemcache\.\w|(shared_\w+|max_connections)[ \t]*=|include(_dir|_if_exists)?[ \t=]+')/im,
    /postgresql.*\.conf$/i,
    readPostgresqlConf,
  ],
  [
    /^[ \t]*(\[[ \t]*general[ \t]*\]|#(try)?include[ \t]+\S+[ \t]*(;.*)?$)/im,
    /(^|\/)memcached\.conf(\.sample)?$/i,
    readAsteriskFile,
  ],
  [/^[ \t]*(--[a-z]|include[ \t]+\S+[ \t]*$)/im, /libmemcached/i, readOptionFile],
];

export const isOptionString = (text: string) => /^\s*(--[a-z]|INCLUDE\s)/i.test(text);

/** The reader for another tool's file, or undefined if it is none of theirs. */
export function recognise(file: string, text: string): Reader | undefined {
  if (/^-[dmplu]( |$)/m.test(text) && basename(file).startsWith('memcached'))
    refuse(
      { file },
      undefined,
      "these are the memcached server's own options; name its address in cache.servers",
    );
  if (/\.(ya?ml|json)$/i.test(file) || /^(cache|postgres|listen):/m.test(text)) return undefined;
  return (FORMATS.find(([line]) => line.test(text)) ?? FORMATS.find(([, name]) => name.test(file)))?.[2];
}

/** Reads another tool's file, or a libmemcached option string. */
function importSettings(source: string, env: Environment): Imported {
  if (isOptionString(source)) return readOptionString(source, 'the option string');
  const read = recognise(source, readTextFile(source));
  if (!read)
    refuse(
      { file: source },
      undefined,
      'not a file of libmemcached, res_memcached, pgmemcache, Kamailio or FreeSWITCH',
    );
  return read(source, env);
}

export interface Merged extends Imported {
  /** The file that an option came from, if it was imported. */
  fileOf(option: string): string | undefined;
}

/** A `cache` section with its `import` put under it. The LIBMEMCACHED variable goes under both, if neither names servers. */
export function withImport(cache: unknown, env: Environment): Merged {
  if (typeof cache === 'string')
    return withImport(isOptionString(cache) ? { import: cache } : cache ? { servers: cache } : {}, env);
  const { import: source, ...own } = (cache ?? {}) as Record<string, unknown>;
  if (source !== undefined && typeof source !== 'string') own.import = source;
  const file = typeof source === 'string' && !isOptionString(source) ? source : undefined;
  const imported = typeof source === 'string' ? importSettings(source, env) : { options: {}, notes: [] };
  const notes = fewNotes(imported);
  let options = override(imported.options, own);
  if (options.servers === undefined && options.discovery === undefined) {
    const fallback = env.LIBMEMCACHED ? readOptionString(env.LIBMEMCACHED, '$LIBMEMCACHED') : undefined;
    options = override(fallback?.options ?? {}, options);
    if (fallback) notes.push(...fewNotes(fallback));
    if (file && !options.servers)
      notes.push({ file, message: 'it names no servers, so 127.0.0.1:11211 is used' });
  }
  return {
    options,
    notes,
    fileOf: (option) => (option in imported.options && own[option] === undefined ? file : undefined),
  };
}

const fewNotes = ({ notes }: Pick<Imported, 'notes'>) => firstFew(notes, (note) => note, 'note');

function override(base: Record<string, unknown>, own: Record<string, unknown>): Record<string, unknown> {
  const merged = { ...base };
  const changes = (key: string) => own[key] !== undefined && String(own[key]).toLowerCase() !== base[key];
  // These two describe the imported ring, not one that has been changed.
  if (changes('distribution')) delete merged.weightedRing;
  if (changes('distribution') || changes('hash')) delete merged.ringHash;
  for (const [key, value] of Object.entries(own))
    if (value !== undefined || !(key in merged)) merged[key] = value;
  return merged;
}
