import { readTextFile } from '../text-file.js';
import type { Environment } from '../yaml.js';
import { readAsteriskFile } from './asterisk.js';
import { readFreeswitchFile } from './freeswitch.js';
import { readKamailioFile } from './kamailio.js';
import { readOptionFile, readOptionString } from './libmemcached.js';
import { readPostgresqlConf } from './pgmemcache.js';
import { type Imported, refuse } from './source.js';

type Reader = (file: string, env: Environment) => Imported;

/** A line that only this format has, and the name that it usually goes by. */
const FORMATS: [line: RegExp, name: RegExp, read: Reader][] = [
  [/^[ \t]*<(\?xml|configuration|include|document)\b/im, /\.xml$/i, readFreeswitchFile],
  [
    /^[ \t]*(modparamx?\s*\(|loadmodule\b|#!(kamailio|define)\b|(#!)?(include|import)_file\b)/im,
    /kamailio.*\.cfg$/i,
    readKamailioFile,
  ],
  [/^[ \t]*(pgmemcache\.\w|include(_dir|_if_exists)?[ \t=]+')/im, /postgresql.*\.conf$/i, readPostgresqlConf],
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
  if (/\.(ya?ml|json)$/i.test(file) || /^(cache|postgres|listen):/m.test(text)) return undefined;
  return (FORMATS.find(([line]) => line.test(text)) ?? FORMATS.find(([, name]) => name.test(file)))?.[2];
}

/** Reads another tool's file, or a libmemcached option string. */
export function importSettings(source: string, env: Environment): Imported {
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

/** A `cache` section with its `import` put under it, or else the LIBMEMCACHED variable if it names no servers. */
export function withImport(cache: unknown, env: Environment): Imported {
  if (typeof cache === 'string')
    return withImport(isOptionString(cache) ? { import: cache } : cache ? { servers: cache } : {}, env);
  const { import: source, ...given } = (cache ?? {}) as Record<string, unknown>;
  const own = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  let base: Imported = { options: {}, notes: [] };
  if (typeof source === 'string') base = importSettings(source, env);
  else if (source !== undefined) own.import = source;
  else if (env.LIBMEMCACHED && !own.servers && !own.discovery)
    base = readOptionString(env.LIBMEMCACHED, '$LIBMEMCACHED');
  // These two belong to the imported ring.
  if (own.distribution || own.hash) for (const key of ['weightedRing', 'ringHash']) delete base.options[key];
  return { options: { ...base.options, ...own }, notes: base.notes };
}
