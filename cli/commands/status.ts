import type { Command } from 'commander';
import { messageOf } from '../../src/common/errors.js';
import { columns, report, withServices } from '../common.js';
import { outboxStatus, probeServers, STUCK_SECONDS } from '../health.js';

export function addStatusCommand(program: Command): void {
  program
    .command('status')
    .description("show the active daemon, the backlog and its lag, and each server's health")
    .action((_options: object, command: Command) =>
      withServices(command, async ({ client }, { postgres }) => {
        const [servers, outbox] = await Promise.all([
          probeServers(client),
          postgres && outboxStatus(postgres).catch((error) => ({ error: messageOf(error) })),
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
        const delivering =
          !outbox || (known !== undefined && known.active !== null && known.lagSeconds < STUCK_SECONDS);
        const healthy = delivering && servers.every(({ up }) => up);
        report(command, { healthy, ...outbox, servers }, columns(rows), healthy);
      }),
    );
}
