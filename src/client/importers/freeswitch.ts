// mod_memcache's memcache.conf.xml.
import { readTextFile } from '../../common/text-file.js';
import { directivesIn } from './freeswitch-directives.js';
import { expandAt } from './freeswitch-variables.js';
import { type Environment, type Imported, linesOf, refuse, serverList } from './source.js';
import { elements, parseXml } from './xml.js';

const SERVERS = 'memcache-servers';

/** The directives that put more XML in their place. */
const NOT_READ = new Map([
  ['include', 'not read: includes are followed only for variables; import the file that sets the servers'],
  ['exec', 'not run: its output may set other servers'],
]);

export function readFreeswitchFile(file: string, env: Environment): Imported {
  const text = readTextFile(file);
  // Blanked rather than cut, to keep the line numbers. FreeSWITCH's own comments often hold a "--".
  const xml = text.replace(/<!--[\s\S]*?(-->|$)|<\?xml[^>]*>?/gi, (comment) => comment.replace(/[^\n]/g, ''));
  const configuration = elements(parseXml(xml, file), 'configuration').find(
    ({ attributes }) => attributes.get('name')?.toLowerCase() === 'memcache.conf',
  );
  const params = elements(configuration?.children ?? [], 'param').map(({ attributes, line }) => ({
    key: attributes.get('name') ?? 'param',
    value: attributes.get('value') ?? '',
    place: { file, line },
  }));
  const servers = params.findLast(({ key }) => key.toLowerCase() === SERVERS);
  if (!configuration || !servers)
    refuse({ file }, undefined, `it has no memcache.conf with a ${SERVERS} param`);
  const { text: list, notes } = expandAt(servers.value, servers.place, servers.key, env);
  for (const { key, place } of params)
    if (key.toLowerCase() !== SERVERS)
      notes.push({ ...place, key, message: 'has no effect here: mod_memcache does not know it' });
  const lines = linesOf(text, file).slice(configuration.line - 1, configuration.lastLine);
  for (const { command, data, place } of directivesIn(lines)) {
    const message = NOT_READ.get(command);
    // A command may hold a password.
    if (message) notes.push({ ...place, key: command === 'exec' ? command : data, message });
  }
  return { options: { servers: serverList(list, servers.place, servers.key) }, notes };
}
