// The memcached module's parameters in kamailio.cfg.
import { suggestion } from '../../../common/suggestion.js';
import { preprocess, type Token } from './kamailio-preprocessor.js';
import type { Environment } from './source.js';
import { type Imported, refuse, serverAt, wholeNumber } from './source.js';

const KNOWN = ['servers', 'expire', 'mode', 'timeout', 'memory', 'stringify'];

export function readKamailioFile(file: string, env: Environment): Imported {
  const tokens = preprocess(file, env);
  if (!tokens.some(({ text, isString }) => isString && /(^|[/|])memcached(\.so|\||$)/i.test(text))) {
    refuse({ file }, undefined, 'it does not load the memcached module');
  }
  // The module's own default server, and the flags that it reads as a string.
  const { options, notes }: Imported = { options: { servers: ['localhost:11211'], flags: 1 }, notes: [] };
  for (const [name, { text, place, isString, uncertain }] of parameters(tokens)) {
    if (uncertain)
      refuse(place, name, `it depends on #!ifexp or on Kamailio's version, which are not evaluated here`);
    if (!isString && !/^\d/.test(text)) refuse(place, name, `${text} is not defined in the file`);
    const number = () => wholeNumber(text, place, name);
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
  return { options, notes };
}

function* parameters(tokens: Token[]): Generator<[name: string, value: Token]> {
  for (const [at, { text, isString, place }] of tokens.entries()) {
    if (isString || !/^modparamx?$/i.test(text)) continue;
    const [, module, , name, , value, close] = tokens.slice(at + 1, at + 8);
    if (!module?.text.toLowerCase().split('|').includes('memcached')) continue;
    if (!name || !value || close?.text !== ')')
      refuse(place, 'modparam', 'expected modparam("memcached", "name", value)');
    yield [name.text.toLowerCase(), value];
  }
}
