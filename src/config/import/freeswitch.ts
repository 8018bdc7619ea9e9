// mod_memcache's memcache.conf.xml.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { XMLParser, XMLValidator } from 'fast-xml-parser';
import { readTextFile } from '../text-file.js';
import { type Imported, refuse, serverList } from './source.js';

const SERVERS = 'memcache-servers';
const MAX_EXPANSIONS = 100;

type XmlNode = { [name: string]: XmlNode[] | string | undefined };

/** Every element of that name, at any depth. */
function elements(node: XmlNode, name: string): XmlNode[] {
  return Object.entries(node).flatMap(([tag, children]) =>
    Array.isArray(children)
      ? children.flatMap((child) =>
          typeof child !== 'object' ? [] : tag === name ? [child] : elements(child, name),
        )
      : [],
  );
}

export function readFreeswitchFile(file: string): Imported {
  const text = readTextFile(file);
  // Blanked rather than cut, to keep the line numbers. FreeSWITCH's own comments often hold a "--".
  const xml = text.replace(/<!--[\s\S]*?(-->|$)|<\?xml[^>]*>/gi, (comment) => comment.replace(/[^\n]/g, ''));
  const verdict = XMLValidator.validate(xml.toLowerCase());
  if (verdict !== true)
    refuse({ file, line: verdict.err.line }, undefined, `not valid XML: ${verdict.err.msg}`);
  const lowerCase = (name: string) => name.toLowerCase();
  const document: XmlNode = new XMLParser({
    ignoreAttributes: false,
    attributeNamePrefix: '',
    transformTagName: lowerCase,
    transformAttributeName: lowerCase,
    isArray: (_name, _path, _isLeaf, isAttribute) => !isAttribute,
  }).parse(xml);

  const configuration = elements(document, 'configuration').find(
    ({ name }) => String(name).toLowerCase() === 'memcache.conf',
  );
  const imported: Imported = { options: {}, notes: [] };
  let expansionsLeft = MAX_EXPANSIONS;
  for (const { name, value = '' } of elements(configuration ?? {}, 'param')) {
    const key = String(name);
    const place = { file, line: xml.slice(0, xml.lastIndexOf(key)).split('\n').length };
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
      imported.options.servers = serverList(expand(String(value)), place, key);
    else imported.notes.push({ ...place, key, message: 'has no effect here: mod_memcache does not know it' });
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
