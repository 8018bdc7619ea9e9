import type { Command } from 'commander';
import {
  checkTrust,
  databaseStatus,
  describeNode,
  isKeptTrue,
  probeServers,
  STUCK_SECONDS,
  UNSWEPT,
} from '../../bridge/health.js';
import { messageOf } from '../../src/common/errors.js';
import { describeDoubt } from '../../src/trust/audit.js';
import { withServices } from '../globals.js';
import { columns, report } from '../output.js';

export function addStatusCommand(program: Command): void {
  program
    .command('status')
    .description(
      "show the active daemon, the backlog and its lag, each server's health, and what lookups pass over",
    )
    .action((_options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const { postgres } = config;
        const [servers, trust, outbox] = await Promise.all([
          probeServers(services.client),
          checkTrust(services),
          postgres && databaseStatus(postgres, config).catch((error) => ({ error: messageOf(error) })),
        ]);
        const rows: string[][] = [];
        const known = outbox && 'backlog' in outbox ? outbox : undefined;
        if (outbox && 'error' in outbox) rows.push(['postgres', outbox.error]);
        if (known) {
          rows.push(
            ['active daemon', known.active ?? 'none'],
            ['standing by', known.standbys.join(', ') || 'none'],
            ['backlog', `${known.backlog} rows`],
            ['lag', `${known.lagSeconds.toFixed(3)} s`],
          );
        }
        for (const { server, error } of servers) {
          const waiting = known?.parked[server];
          rows.push([
            server,
            `${error ? `down: ${error}` : 'up'}${waiting ? `; ${waiting} rows wait for it` : ''}`,
          ]);
        }
        const nodes = known?.refresh ?? [];
        for (const node of nodes) rows.push([node.node, describeNode(node)]);
        for (const server of trust.unswept) rows.push([server, UNSWEPT]);
        for (const doubt of trust.doubts) rows.push(['passed over', describeDoubt(doubt)]);
        const delivering =
          !outbox || (known !== undefined && known.active !== null && known.lagSeconds < STUCK_SECONDS);
        const healthy =
          delivering && servers.every(({ up }) => up) && trust.doubts.length === 0 && nodes.every(isKeptTrue);
        report(command, { healthy, ...outbox, servers, ...trust }, columns(rows), healthy);
      }),
    );
}
