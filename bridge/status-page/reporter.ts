// Gathers what the status page shows.
import { hostname } from 'node:os';
import { faultOf } from '../../adapters/postgres/connection/index.js';
import { keyBytes } from '../../src/client/placement/keys.js';
import { within } from '../../src/common/deadline.js';
import { ignore, messageOf, ReturnCode } from '../../src/common/errors.js';
import { fillKey, parseKeyTemplate } from '../../src/common/key-template.js';
import { VERSION } from '../../src/common/version.js';
import type { Lookup } from '../../src/config/schema.js';
import { Result } from '../../src/dialplan/results.js';
import { describeFullness } from '../../src/lookups/decks/preloader.js';
import type { Doubt } from '../../src/trust/audit.js';
import { KeyPatterns } from '../../src/trust/key-patterns.js';
import type { Metrics, Sample } from '../daemon/metrics.js';
import type { Observer } from '../daemon/observer.js';
import type { Explanation } from '../explain/explain.js';
import { checkDecks, type DatabaseStatus, describeNode, isKeptTrue } from '../health.js';
import { describeQuery, readReports } from '../pool-reports.js';
import type { Reads, Report, State } from './browser/report.js';
import { Dependencies } from './dependencies.js';
import { isBehind, judge } from './verdict.js';

/** The page takes a daemon that needs much longer for one that has stopped answering. */
const WAIT_MS = 2500;
const SILENT = `no answer within ${WAIT_MS} ms`;

const RESULT_NAMES = new Map(
  Object.entries({ ...ReturnCode, ...Result }).map(([name, code]) => [
    String(code),
    name.toLowerCase().replaceAll('_', ' '),
  ]),
);

/** Part of the cache that is not read, for a doubt or an outage. */
type PassedOver = Pick<Doubt, 'server' | 'sparesAutoValues'> & { keys?: KeyPatterns };

export class Reporter {
  readonly #dependencies = new Dependencies();

  constructor(
    readonly observer: Observer,
    readonly metrics: Metrics,
  ) {}

  async report(): Promise<Report> {
    const { observer } = this;
    const { config, client, lookups } = observer.daemon;
    const audit = lookups?.trust.audit;
    const [queries, decks, servers, database, trust] = await Promise.all([
      config.pool ? within(WAIT_MS, readReports(observer.daemon, config), () => []).catch(() => []) : [],
      within(WAIT_MS, checkDecks(observer.daemon), () => []),
      observer.servers(WAIT_MS),
      within(WAIT_MS, observer.database(), () => ({ error: SILENT })),
      within(WAIT_MS, observer.trust(), () => ({
        doubts: audit?.doubts ?? [],
        unswept: [],
        unaudited: true,
      })),
      within(
        WAIT_MS,
        this.#dependencies.update(config, JSON.stringify([audit?.doubts, audit?.plans])),
        ignore,
      ),
    ]);
    const known = database && 'backlog' in database ? database : undefined;
    const explanations = this.#dependencies.of(config);
    const keysOf = (has: (explanation: Explanation | undefined, lookup: Lookup) => unknown) =>
      config.lookups.filter((lookup, at) => has(explanations?.[at], lookup)).map(({ key }) => key);
    const unwatched = keysOf((explanation) => explanation?.mayStayStale);
    // With `watch: auto`, the audit has done the checking.
    const unchecked = keysOf((explanation, { watch }) => (explanation ? explanation.refusal : !watch));
    const failing = (lookups?.failures.failing ?? []).flatMap(({ key, cause }) => {
      const reason = describeRefusal(cause);
      return reason ? { key, reason } : [];
    });
    const { reads, actions, spotChecks } = await this.metrics.totals();
    const readsByLookup = groupReads(reads);
    const traffic = client.metrics();
    const passedOver: PassedOver[] = [
      ...trust.doubts.map((doubt) => ({ ...doubt, keys: doubt.patterns && new KeyPatterns(doubt.patterns) })),
      ...servers.filter(({ up }) => !up),
    ];

    const verdict = judge({
      database,
      servers,
      ...trust,
      unwatched,
      shedding: lookups?.shedding,
      failing,
      unchecked: known ? unchecked : [],
    });
    const isLate = known !== undefined && isBehind(known, servers);

    return {
      daemon: `mcdbridge ${VERSION} on ${ownName()}`,
      ...verdict,
      lagSeconds: known?.lagSeconds ?? null,
      backlog: known?.backlog ?? null,
      reads: sum(
        config.lookups.length > 0
          ? [...readsByLookup.values()]
          : traffic.map(({ hits, misses }) => ({ hits, others: misses })),
      ),
      spotChecks,
      lookups: config.lookups.map((lookup, at) => ({
        key: lookup.key,
        reads: readsByLookup.get(lookup.key) ?? sum([]),
        dependsOn: describeTables(explanations?.[at]),
        state: failing.some(({ key }) => key === lookup.key)
          ? { text: 'calls fail', truth: 'failing' }
          : stateOf(lookup, passedOver, explanations?.[at], {
              isAudited: known !== undefined && !trust.unaudited,
              isLate,
            }),
      })),
      queries: queries.map((stats) => ({
        name: stats.query,
        state: { text: describeQuery(stats), truth: stats.cached ? 'yes' : 'partly' },
      })),
      decks: decks.map((deck) => ({
        name: deck.key,
        state: { text: describeFullness(deck), truth: deck.full ? 'yes' : 'partly' },
      })),
      servers: servers.map(({ server, up }, at) => ({
        name: server,
        state: up ? { text: 'up', truth: 'yes' } : { text: 'down', truth: 'no' },
        waiting: known ? (known.parked[server] ?? 0) : null,
        errors: traffic[at]?.errors ?? 0,
      })),
      daemons: known ? daemonRows(known) : [],
      switches: (known?.refresh ?? []).map((node) => ({
        name: node.node,
        state: { text: describeNode(node), truth: isKeptTrue(node) ? 'yes' : 'no' },
      })),
      actions: actionRows(actions),
    };
  }
}

const ownName = () => `${hostname()}:${process.pid}`;

function daemonRows({ active, standbys }: DatabaseStatus): Report['daemons'] {
  const row = (name: string, text: string) => ({
    name: name === ownName() ? `${name} (this one)` : name,
    state: { text, truth: 'yes' as const },
  });
  return [
    ...(active ? [row(active, 'delivering')] : []),
    ...standbys.map((name) => row(name, 'standing by')),
  ];
}

function actionRows(samples: Sample[]): Report['actions'] {
  const rows = samples.map(({ labels, value }) => ({
    action: String(labels.action),
    source: String(labels.switch),
    result: `${labels.result} ${RESULT_NAMES.get(String(labels.result)) ?? ''}`,
    count: value,
  }));
  const order = ({ action, source, result }: (typeof rows)[number]) => `${action} ${source} ${result}`;
  return rows.sort((a, b) => order(a).localeCompare(order(b)));
}

function groupReads(samples: Sample[]): Map<string, Reads> {
  const byLookup = new Map<string, Reads>();
  for (const { labels, value } of samples) {
    const reads = byLookup.get(String(labels.lookup)) ?? sum([]);
    reads[labels.outcome === 'hit' ? 'hits' : 'others'] += value;
    byLookup.set(String(labels.lookup), reads);
  }
  return byLookup;
}

const sum = (all: Reads[]): Reads =>
  all.reduce((a, b) => ({ hits: a.hits + b.hits, others: a.others + b.others }), { hits: 0, others: 0 });

/** Undefined unless the fault lies with the query. Other messages than these may quote it, or a caller's text. */
function describeRefusal(cause: unknown): string | undefined {
  const fault = faultOf(cause);
  if (fault === 'undefined' || fault === 'denied') return messageOf(cause);
  return fault === 'invalid' || fault === 'setup' ? 'its query is refused' : undefined;
}

function describeTables(explanation: Explanation | undefined): string {
  if (!explanation) return 'not known yet';
  // A refusal may quote the query.
  if (explanation.refusal) return 'not known; run "mcdbridge explain"';
  return [...new Set(explanation.tables.map(({ table }) => table))].join(', ') || 'no table';
}

function stateOf(
  { key, watch }: Lookup,
  passedOver: PassedOver[],
  explanation: Explanation | undefined,
  { isAudited, isLate }: { isAudited: boolean; isLate: boolean },
): State {
  const pattern = parseKeyTemplate(key);
  const sample = keyBytes(
    fillKey(
      pattern,
      pattern.names.map(() => '1'),
    ),
  );
  const doubt = passedOver.find(
    ({ keys, sparesAutoValues }) => !(sparesAutoValues && watch) && (keys?.fit(sample) ?? true),
  );
  if (doubt) return { text: `passed over${doubt.server ? ` on ${doubt.server}` : ''}`, truth: 'partly' };
  if (isLate) return { text: 'may be old', truth: 'no' };
  if (!isAudited || (!watch && !explanation)) return { text: 'not checked', truth: 'unknown' };
  if (explanation?.refusal) return { text: 'its query is refused', truth: 'unknown' };
  return explanation?.mayStayStale
    ? { text: 'not fully watched', truth: 'unwatched' }
    : { text: 'trusted', truth: 'yes' };
}
