// What `refresh` asks for, as one target for each command on each node.
import { createHash } from 'node:crypto';
import { fillKey, parseKeyTemplate } from '../common/key-template.js';
import { type Command, placeholdersOf, type Refresh } from '../config/refresh.js';
import type { Config } from '../config/schema.js';
import { parseSwitchNode, SWITCH_KINDS, type SwitchKind, type SwitchNode } from '../config/switch-nodes.js';

/** More objects than this, waiting for one target, give way to one refresh of everything. */
const MAX_OBJECTS = 10_000;
const MAX_OBJECTS_WITHOUT_ALL = 100_000;

/** What a trigger reports changes to. Its id is part of the stored format, as is a target's. */
export interface Source {
  id: string;
  table: string;
  /** The columns that name an object. With none, any change concerns everything. */
  keyColumns: string[];
  columns: string[] | undefined;
}

export interface Target {
  id: string;
  source: Source;
  node: SwitchNode;
  command: Command;
  /** Refreshes everything. Undefined if the config does not say how. */
  all: Command | undefined;
  maxObjects: number;
  timeoutMs: number;
}

const digest = (...parts: unknown[]) =>
  createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 12);

function sourceOf({ table, command, columns }: Refresh): Source {
  const keyColumns = placeholdersOf(command);
  return { id: digest(table, keyColumns, columns?.toSorted()), table, keyColumns, columns };
}

export function targetsOf(config: Pick<Config, 'refresh' | 'freeswitch'>): Target[] {
  const targets = (config.refresh ?? []).flatMap((entry) =>
    SWITCH_KINDS.flatMap((kind) => (entry[kind] ?? []).map((written) => parseSwitchNode(kind, written))).map(
      (node): Target => {
        const { command, timeoutMs } = entry;
        const source = sourceOf(entry);
        const all = source.keyColumns.length === 0 ? command : (entry.all ?? usualAll(node.kind, command));
        return {
          id: digest(source.id, node.name, command),
          source,
          node: node.kind === 'freeswitch' ? withKnownPassword(node, config) : node,
          command,
          all,
          maxObjects: all ? MAX_OBJECTS : MAX_OBJECTS_WITHOUT_ALL,
          timeoutMs,
        };
      },
    ),
  );
  return [...new Map(targets.map((target) => [target.id, target])).values()];
}

function withKnownPassword(node: SwitchNode, { freeswitch }: Pick<Config, 'freeswitch'>): SwitchNode {
  const known = freeswitch.eventSockets.find(
    ({ address }) => parseSwitchNode('freeswitch', address).name === node.name,
  );
  return { ...node, password: node.password ?? known?.password };
}

/** Only for caches that fill again by themselves. Flushing an htable could remove what is not a copy of our table. */
function usualAll(kind: SwitchKind, [name, ...words]: Command): Command | undefined {
  if (kind === 'freeswitch' && name === 'xml_flush_cache') return [name];
  const action = /^(SorceryMemoryCache(?:Expire|Stale))Object$/i.exec(String(name))?.[1];
  const cache = words.filter((word) => /^cache:/i.test(String(word)));
  return kind === 'asterisk' && action && placeholdersOf(cache).length === 0 ? [action, ...cache] : undefined;
}

/** The command for the object that these texts name, or with none for everything. Undefined if that needs an `all`. */
export function commandFor(
  { command, all, source: { keyColumns } }: Target,
  texts: string[],
): Command | undefined {
  return (texts.length === 0 ? all : command)?.map((word) => {
    if (typeof word === 'number' || word === '') return word;
    const template = parseKeyTemplate(word);
    return fillKey(
      template,
      template.names.map((name) => texts[keyColumns.indexOf(name)] ?? ''),
    );
  });
}
