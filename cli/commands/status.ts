import type { Command } from 'commander';
import { describeOwner } from '../../adapters/postgres/install/index.js';
import {
  checkDecks,
  checkTrust,
  databaseOwners,
  databaseStatus,
  describeNode,
  isKeptTrue,
  namesOfUp,
  probeServers,
  STUCK_SECONDS,
  UNAUDITED,
  UNSWEPT,
  unexplained,
  unsweptRemedy,
} from '../../bridge/health.js';
import { messageOf, ReturnCode } from '../../src/common/errors.js';
import { describeFullness } from '../../src/lookups/decks/preloader.js';
import { describeDoubt } from '../../src/trust/audit.js';
import { withServices } from '../globals.js';
import { columns, report, someOf } from '../output.js';

export function addStatusCommand(program: Command): void {
  program
    .command('status')
    .description(
      "show the active daemon, the backlog and its lag, the owners, each server's health, and what lookups pass over",
    )
    .action((_options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const { postgres } = config;
        const [servers, { unaudited, ...trust }, decks, outbox] = await Promise.all([
          probeServers(services.client),
          checkTrust(services),
          checkDecks(services),
          postgres &&
            databaseStatus(postgres, config)
              .then(async (status) => ({ ...status, owners: await databaseOwners(postgres) }))
              .catch((error) => ({ error: messageOf(error) })),
        ]);
        const rows: string[][] = [];
        const known = outbox && 'backlog' in outbox ? outbox : undefined;
        if (outbox && 'error' in outbox)
          rows.push(['PostgreSQL', outbox.error], ['daemon, backlog', 'not known without PostgreSQL']);
        if (known) {
          rows.push(
            ['active daemon', known.active ?? 'none'],
            ['standing by', known.standbys.join(', ') || 'none'],
            ['backlog', `${known.backlog} rows`],
            ['lag', `${known.lagSeconds.toFixed(3)} s`],
          );
          for (const { listed, kept, ...owner } of known.owners) {
            const keeping = kept.length > 0 ? `; kept while in use: ${someOf(kept)}` : '';
            rows.push(['owner', `${describeOwner(owner)}: ${someOf(listed) || 'lists nothing'}${keeping}`]);
          }
          if (unaudited) rows.push(['PostgreSQL', UNAUDITED]);
        }
        for (const { server, error, code } of servers) {
          const waiting = known?.parked[server];
          const state = code === ReturnCode.AUTH_FAILURE ? 'no login' : 'down';
          rows.push([
            `memcached ${server}`,
            `${error ? `${state}: ${error}` : 'up'}${waiting ? `; ${waiting} rows wait for it` : ''}`,
          ]);
        }
        const nodes = known?.refresh ?? [];
        for (const node of nodes) rows.push([node.node, describeNode(node)]);
        for (const deck of decks) rows.push([`deck ${deck.key}`, describeFullness(deck)]);
        for (const server of trust.unswept)
          rows.push([`memcached ${server}`, `${UNSWEPT}; ${unsweptRemedy(server)}`]);
        for (const doubt of unexplained(trust.doubts, namesOfUp(servers)))
          rows.push(['passed over', describeDoubt(doubt)]);
        const delivering =
          !outbox || (known !== undefined && known.active !== null && known.lagSeconds < STUCK_SECONDS);
        const healthy =
          delivering &&
          servers.every(({ up }) => up) &&
          trust.doubts.length === 0 &&
          !unaudited &&
          nodes.every(isKeptTrue);
        const advice = healthy ? '' : '\n\nNot healthy. "mcdbridge doctor" names the remedies.';
        report(
          command,
          { healthy, ...outbox, servers, ...trust, ...(decks.length > 0 && { decks }) },
          columns(rows) + advice,
          healthy,
        );
      }),
    );
}
