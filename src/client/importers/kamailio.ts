// The memcached module's parameters in kamailio.cfg.
import { ConfigError } from '../../common/config-error.js';
import { messageOf } from '../../common/errors.js';
import { suggestion } from '../../common/suggestion.js';
import { matchesModule } from './kamailio-pattern.js';
import { preprocess, type Token } from './kamailio-preprocessor.js';
import { derived } from './kamailio-variables.js';
import type { Environment } from './source.js';
import { type Imported, refuse, serverAt, wholeNumber } from './source.js';

const READ = ['servers', 'expire', 'mode', 'timeout'];
const KNOWN = [...READ, 'memory', 'stringify'];

export function readKamailioFile(file: string, env: Environment): Imported {
  const { tokens, skipped, unset } = preprocess(file, env);
  const loadedAt = tokens.findIndex(
    ({ text, isString }, at) => isString && /(^|\/)memcached(\.so)?$/i.test(text) && isLoaded(tokens, at),
  );
  const settings = [...parameters(tokens, loadedAt)];
  // The file that was not read may be the one that names the server.
  if (skipped[0] && !settings.some(([name]) => name === 'servers'))
    throw new ConfigError(
      { file, message: 'no file that could be read sets the servers of memcached' },
      skipped[0],
    );
  if (loadedAt < 0 && settings.length === 0) {
    const hint = unset.length > 0 ? `; ${notSet(unset)}` : '';
    refuse({ file }, undefined, `it does not load the memcached module${hint}`);
  }
  // The module's own default server, and the flags that it reads as a string.
  const { options, notes }: Imported = {
    options: { servers: ['localhost:11211'], flags: 1 },
    notes: skipped,
  };
  for (const [name, { text, place, isString, uncertain, missing, caveat }] of settings) {
    if (caveat && READ.includes(name)) notes.push({ ...place, key: name, message: caveat });
    if (missing && READ.includes(name)) refuse(place, name, missing.why);
    if (uncertain)
      refuse(place, name, `it depends on #!ifexp or on Kamailio's version, which are not evaluated here`);
    if (READ.includes(name) && /\$\(?\w+\(/.test(text))
      refuse(
        place,
        name,
        'it holds a variable that is not expanded here; use modparamx or #!substdef with $env or $def',
      );
    const decimal = isString ? text : inDecimal(text);
    if (!isString && !missing && !/^\d/.test(decimal))
      refuse(place, name, `${text} is not defined in the file`);
    const number = () => wholeNumber(decimal, place, name);
    if (name === 'servers')
      options.servers = [
        serverAt(text.includes(',') ? refuse(place, name, 'the module takes one server') : text, place, name),
      ];
    else if (name === 'expire') options.defaultTtl = number();
    else if (name === 'mode') options.mode = number() === 0 ? 'overwrite' : 'write-once';
    else if (name === 'timeout' && number() > 0) options.timeoutMs = number();
    else if (name === 'timeout')
      notes.push({ ...place, key: name, message: 'has no effect here: every command has a deadline' });
    else {
      const why = KNOWN.includes(name)
        ? 'it concerns only Kamailio'
        : `the module does not know it; ${suggestion(name, KNOWN)}`;
      notes.push({ ...place, key: name, message: `has no effect here: ${why}` });
    }
  }
  if (unset.length > 0 && /^(localhost|127\.)/.test(String(options.servers)))
    notes.unshift({ file, message: `its server is ${options.servers}, but ${notSet(unset)}` });
  return { options, notes };
}

/** Kamailio's numbers may be octal, hexadecimal, binary or a word. */
function inDecimal(word: string): string {
  if (/^(yes|true|on|enable)$/.test(word)) return '1';
  if (/^(no|false|off|disable)$/.test(word)) return '0';
  const number = Number(word.replace(/^0([0-7]+)$/, '0o$1').replace(/^([01]+)b$/, '0b$1'));
  return Number.isNaN(number) ? word : String(number);
}

const notSet = (names: string[]) =>
  `it reads environment variables that are not set: ${names.slice(0, 10).join(', ')}${names.length > 10 ? ', ...' : ''}`;

const isLoaded = (tokens: Token[], at: number) =>
  [1, 2].some((back) => /^loadmodulex?$/i.test(tokens[at - back]?.text ?? ''));

/** `loadedAt` is the token that loads the module, or -1: a file may be only a part of a script. */
function* parameters(tokens: Token[], loadedAt: number): Generator<[name: string, value: Token]> {
  const loadsOthers = tokens.some(({ text }) => /^loadmodulex?$/i.test(text));
  for (const [at, { text, isString, place }] of tokens.entries()) {
    if (isString || !/^modparamx?$/i.test(text)) continue;
    const [, module, , name, , value, close] = tokens.slice(at + 1, at + 8);
    if (!module) continue;
    if (module.missing && READ.includes(name?.text ?? '')) refuse(place, text, module.missing.why);
    // A pattern reaches only the modules that are loaded by then.
    const isTooEarly = loadedAt < 0 ? loadsOthers : at < loadedAt;
    if (isTooEarly && !/^memcached$/i.test(module.text)) continue;
    if (module.missing || !namesMemcached(module)) continue;
    if (!name || !value || close?.text !== ')')
      refuse(place, 'modparam', 'expected modparam("memcached", "name", value)');
    if (name.missing) refuse(place, text, name.missing.why);
    yield [name.text.toLowerCase(), { ...value, ...derived(value.text, value, module, name) }];
  }
}

function namesMemcached({ text, place }: Token): boolean {
  try {
    return matchesModule(text, 'memcached');
  } catch (error) {
    return refuse(
      place,
      'modparam',
      `cannot read the module's name as a regular expression: ${messageOf(error)}`,
    );
  }
}
