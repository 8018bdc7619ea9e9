import { Argument, type Command } from 'commander';
import { type Queryable, sessionUrl, withSession } from '../../adapters/postgres/connection/index.js';
import {
  dropRefused,
  listRefused,
  queueAgain,
  readRefreshStatus,
} from '../../adapters/postgres/delivery/index.js';
import { requireCurrentSchema, requirePostgres } from '../../adapters/postgres/install/index.js';
import { describeNode, QUERY_TIMEOUT_MS } from '../../bridge/health.js';
import { pollUntil } from '../../src/common/poll.js';
import { printable } from '../../src/refresh/manager.js';
import { commandFor, type Target, targetsOf } from '../../src/refresh/targets.js';
import { integerIn } from '../arguments.js';
import { configOf } from '../globals.js';
import { columns, report, someOf, warn } from '../output.js';

interface Options {
  node?: string;
  table?: string;
  timeout: number;
}

type Outcome = [data: object, text: string, yes: boolean];
type Action = (db: Queryable, targets: Target[], options: Options) => Promise<Outcome>;

const ACTIONS = {
  list,
  retry: (db, targets, { timeout }) => send(db, targets, 'refused', timeout),
  drop,
  all: refreshAll,
} satisfies Record<string, Action>;

export function addRefreshCommand(program: Command): void {
  program
    .command('refresh')
    .description('list, retry or drop the refreshes that switches have refused, or refresh all')
    .addArgument(new Argument('[action]').choices(Object.keys(ACTIONS)).default('list'))
    .option('--node <node>', 'only this node: its host, its host:port, or its name in "status"')
    .option('--table <table>', 'only the refreshes of this table')
    .option('--timeout <seconds>', 'how long retry and all wait for the answers', integerIn(0, 86_400), 60)
    .action(async (action: keyof typeof ACTIONS, options: Options, command: Command) => {
      const config = await configOf(command);
      const url = sessionUrl(requirePostgres(config));
      const targets = choose(targetsOf(config), options);
      const outcome = await withSession(url, 'refresh', QUERY_TIMEOUT_MS, async (db) => {
        await requireCurrentSchema(db);
        const missing = (await readRefreshStatus(db, targets)).find(({ installed }) => !installed);
        if (missing) throw new Error(`${missing.node}: ${describeNode(missing)}`);
        return ACTIONS[action](db, targets, options);
      });
      report(command, ...outcome);
    });
}

function choose(targets: Target[], wanted: Options): Target[] {
  if (targets.length === 0) throw new Error('the config has no "refresh"');
  const chosen = targets.filter(
    ({ node: { name, host, port }, source: { table } }) =>
      [undefined, name, host, `${host}:${port}`].includes(wanted.node) && (wanted.table ?? table) === table,
  );
  if (chosen.length > 0) return chosen;
  const known = new Set(targets.map(({ node, source }) => `${source.table} on ${node.name}`));
  throw new Error(`no refresh has that node and table; the config has ${someOf([...known])}`);
}

async function list(db: Queryable, targets: Target[]): Promise<Outcome> {
  const refused = (await listRefused(db, targets)).map(({ target: id, texts, reason, held }) => {
    const target = targets.find((each) => each.id === id) as Target;
    const command = printable((commandFor(target, texts) ?? target.command).join(' '), target.node);
    return { node: target.node.name, table: target.source.table, command, held, reason };
  });
  const rows = refused.map(({ node, command, held, reason }) => [
    node,
    command,
    held ? 'held' : 'retrying',
    reason,
  ]);
  return [{ refused }, columns(rows) || 'nothing is refused', refused.length === 0];
}

async function drop(db: Queryable, targets: Target[]): Promise<Outcome> {
  const dropped = await dropRefused(db, targets);
  return [
    { dropped },
    `dropped ${dropped}${dropped > 0 ? '; the switches keep the copies that they have' : ''}`,
    true,
  ];
}

async function refreshAll(db: Queryable, targets: Target[], { timeout }: Options): Promise<Outcome> {
  const able = targets.filter(({ all }) => all);
  for (const { node, command } of targets.filter(({ all }) => !all))
    warn(`${command[0]} on ${node.name} cannot refresh everything`, 'give this refresh an "all" command');
  const [data, text, obeyed] = await send(db, able, 'everything', timeout);
  const skipped = targets.length - able.length;
  return [{ ...data, skipped }, text, obeyed && skipped === 0];
}

async function send(
  db: Queryable,
  targets: Target[],
  which: 'refused' | 'everything',
  timeout: number,
): Promise<Outcome> {
  const progress = await queueAgain(db, targets, which);
  await pollUntil(async () => (await progress()).unanswered === 0, performance.now() + timeout * 1000);
  const { unanswered, refused } = await progress();
  const nodes = await readRefreshStatus(db, targets);
  const late = `\n\n${unanswered} not answered within ${timeout} s, and still queued. "mcdbridge doctor" says why.`;
  const text = columns(nodes.map((node) => [node.node, describeNode(node)])) + (unanswered > 0 ? late : '');
  return [{ unanswered, refused, nodes }, text, unanswered + refused === 0];
}
