import type { Command } from 'commander';
import { PartialFailure } from '../../src/client/commands/many.js';
import { withServices } from '../globals.js';
import { columns, report, reportFailures } from '../output.js';

type Stats = Record<string, string>;

const MB = 1024 * 1024;
const count = (value: number) => value.toLocaleString('en-US');
const percent = (part: number, whole: number) => `${(Math.floor((1000 * part) / whole) / 10).toFixed(1)}%`;

/** Each row's name, the statistics that it needs, and its text. */
const SUMMARY: [name: string, needs: string[], format: (first: number, second: number) => string][] = [
  [
    'hit rate',
    ['get_hits', 'get_misses'],
    (hits, misses) =>
      hits + misses === 0
        ? 'no reads yet'
        : `${percent(hits, hits + misses)} of ${count(hits + misses)} reads`,
  ],
  [
    'memory',
    ['bytes', 'limit_maxbytes'],
    (used, limit) =>
      `${(used / MB).toFixed(1)} of ${count(Math.round(limit / MB))} MB (${percent(used, limit)})`,
  ],
  ['evictions', ['evictions'], count],
  [
    'connections',
    ['curr_connections', 'max_connections'],
    (open, limit) => `${count(open)} of ${count(limit)}`,
  ],
  ['items', ['curr_items'], count],
  ['up for', ['uptime'], duration],
];

export function addStatsCommand(program: Command): void {
  program
    .command('stats')
    .description("print each server's hit rate, memory, evictions and connections")
    .argument('[group]', 'print the raw lines of a group, such as items, slabs or settings')
    .option('--raw', 'print every line that memcached gives')
    .action((group: string | undefined, { raw }: { raw?: boolean }, command: Command) =>
      withServices(command, async ({ client }) => {
        const stats = await client.stats(group).catch((error): Record<string, Stats> => {
          if (!(error instanceof PartialFailure)) throw error;
          reportFailures([...error.failures.values()]);
          return Object.fromEntries(error.results);
        });
        const servers = Object.values(stats);
        const table = (rows: string[][]) => columns([['', ...Object.keys(stats)], ...rows]);
        const text =
          raw || group !== undefined
            ? table(rawRows(servers))
            : `${table(summaryRows(servers))}\n\nReads and evictions count from each server's start. --raw prints every line.`;
        report(command, stats, servers.length > 0 ? text : '');
      }),
    );
}

function rawRows(servers: Stats[]): string[][] {
  const names = [...new Set(servers.flatMap(Object.keys))];
  return names.map((name) => [name, ...servers.map((stats) => stats[name] ?? '')]);
}

/** A proxy may give only some of the statistics. */
function summaryRows(servers: Stats[]): string[][] {
  return SUMMARY.map(([name, needs, format]) => [
    name,
    ...servers.map((stats) => {
      const [first = 0, second = 0] = needs.map((need) => Number(stats[need]));
      return Number.isNaN(first + second) ? 'not given' : format(first, second);
    }),
  ]);
}

function duration(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 2 * 86_400 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}
