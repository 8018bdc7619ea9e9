// mod_memcache's memcache.conf.xml.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { readTextFile } from '../../../common/text-file.js';
import { type Imported, refuse, serverList } from './source.js';
import { elements, parseXml } from './xml.js';

const SERVERS = 'memcache-servers';
const MAX_EXPANSIONS = 100;

export function readFreeswitchFile(file: string): Imported {
  const text = readTextFile(file);
  // Blanked rather than cut, to keep the line numbers. FreeSWITCH's own comments often hold a "--".
  const xml = text.replace(/<!--[\s\S]*?(-->|$)|<\?xml[^>]*>?/gi, (comment) => comment.replace(/[^\n]/g, ''));
  const configuration = elements(parseXml(xml, file), 'configuration').find(
    ({ attributes }) => attributes.get('name')?.toLowerCase() === 'memcache.conf',
  );
  const imported: Imported = { options: {}, notes: [] };
  let expansionsLeft = MAX_EXPANSIONS;
  for (const { attributes, line } of elements(configuration?.children ?? [], 'param')) {
    const key = attributes.get('name') ?? 'param';
    const place = { file, line };
    const expand = (written: string): string =>
      written.replace(/\$\$\{([^}]*)\}/g, (_, variable: string) => {
        if (--expansionsLeft < 0)
          refuse(place, key, `$\${${variable}} refers to itself, or grows without end`);
        const found =
          globalVariable(variable, xml, file) ??
          refuse(place, key, `$\${${variable}} is set neither here nor in ../vars.xml`);
        return expand(found);
      });
    if (key.toLowerCase() === SERVERS)
      imported.options.servers = serverList(expand(attributes.get('value') ?? ''), place, key);
    else imported.notes.push({ ...place, key, message: 'has no effect here: mod_memcache does not know it' });
  }
  for (const { attributes, line } of elements(configuration?.children ?? [], 'x-pre-process')) {
    const message = 'not read: includes are not followed; import the file that sets the servers';
    if (attributes.get('cmd')?.toLowerCase() === 'include')
      imported.notes.push({ file, line, key: attributes.get('data'), message });
  }
  return imported.options.servers
    ? imported
    : refuse({ file }, undefined, `it has no memcache.conf with a ${SERVERS} param`);
}

/** As FreeSWITCH's preprocessor does, by lines. */
function globalVariable(name: string, xml: string, file: string): string | undefined {
  const vars = join(dirname(file), '..', 'vars.xml');
  const all = `${existsSync(vars) ? readTextFile(vars) : ''}\n${xml}`;
  return [...all.matchAll(/<X-PRE-PROCESS\s+cmd="set"\s+data="([^="]*)=([^"]*)"/gi)].findLast(
    ([, each]) => each === name,
  )?.[2];
}
