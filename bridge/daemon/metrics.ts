import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import type { NodeStatus } from '../../adapters/postgres/delivery/index.js';
import type { InvalidatorState } from '../../adapters/postgres/index.js';
import type { ServerMetrics } from '../../src/client/connection/counters.js';
import type { Doubt } from '../../src/trust/audit.js';
import { type DatabaseStatus, isKeptTrue } from '../health.js';
import type { Page } from './http.js';
import { LookupMetrics } from './lookup-metrics.js';
import { Tally } from './tally.js';

const SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 3, 10, 60];

export interface Sample {
  labels: Partial<Record<string, string | number>>;
  value: number;
}

export interface Snapshot {
  servers: ServerMetrics[];
  doubts: Doubt[];
  unaudited: boolean;
  /** Undefined without a `postgres` section. */
  invalidator: InvalidatorState | undefined;
  /** Undefined too while PostgreSQL does not answer. */
  outbox: DatabaseStatus | undefined;
}

/** No label ever holds a caller's text, so the number of series is fixed by the config. */
export class Metrics {
  readonly #events = new Registry();
  readonly #actions = this.#counter('actions_total', 'Dialplan actions, by MCDRESULT', [
    'switch',
    'action',
    'result',
  ]);
  readonly #actionSeconds = this.#histogram('action_seconds', "From the switch's connect to the result", [
    'switch',
  ]);
  readonly #actionsBySwitch = new Map<string, Tally<number>>();
  readonly #requests = new Tally<string>(
    this.#counter('gateway_requests_total', 'Requests to the gateway', ['command', 'outcome']),
    (command, outcome) => ({ command, outcome }),
  );
  readonly #delivered = this.#counter(
    'delivered_rows_total',
    'Outbox rows that memcached has answered for',
    [],
  );
  readonly #deliverySeconds = this.#histogram(
    'delivery_lag_seconds',
    'The age of the oldest row of each batch',
    [],
  );
  readonly #refreshes = this.#counter('refresh_commands_total', 'Commands sent to refresh a switch', [
    'node',
    'outcome',
  ]);
  readonly #reloads = this.#counter('reloads_total', 'Attempts to reload the config', ['outcome']);
  readonly lookups = new LookupMetrics(
    this.#counter('lookup_reads_total', 'Reads through a lookup', ['lookup', 'outcome']),
    this.#counter('lookup_retirements_total', "Changes that cleared all of a lookup's values", ['lookup']),
    this.#counter('lookup_shed_total', 'Reads refused because PostgreSQL could not answer in time', [
      'lookup',
    ]),
    this.#counter('checked_answers_total', 'Cached answers that were compared with their query', ['lookup']),
    this.#counter('stale_answers_total', 'Those of them that were wrong', ['lookup']),
  );

  constructor() {
    collectDefaultMetrics({ register: this.#events });
    // A series that first appears at 1 shows no increase.
    for (const outcome of ['ok', 'failed']) this.#reloads.inc({ outcome }, 0);
  }

  onAction(source: 'asterisk' | 'freeswitch' | 'http') {
    const seconds = this.#actionSeconds.labels(source);
    const tally =
      this.#actionsBySwitch.get(source) ??
      new Tally<number>(this.#actions, (action, result) => ({ switch: source, action, result }));
    this.#actionsBySwitch.set(source, tally);
    return (action: string, result: number, elapsed: number) => {
      tally.add(action, result);
      seconds.observe(elapsed);
    };
  }

  readonly onRequest = (command: string, failed: boolean) =>
    this.#requests.add(command, failed ? 'failed' : 'ok');
  readonly onRefresh = (node: string, outcome: string) => this.#refreshes.inc({ node, outcome });
  readonly onReload = (outcome: 'ok' | 'failed') => this.#reloads.inc({ outcome });
  readonly onDelivered = (rows: number, lagSeconds: number) => {
    this.#delivered.inc(rows);
    this.#deliverySeconds.observe(lagSeconds);
  };

  /** Since the daemon started. */
  async totals(): Promise<{
    reads: Sample[];
    actions: Sample[];
    spotChecks: { checked: number; stale: number };
  }> {
    this.#collect();
    const total = async (counter: Counter) =>
      (await counter.get()).values.reduce((sum, { value }) => sum + value, 0);
    return {
      reads: (await this.lookups.reads.get()).values,
      actions: (await this.#actions.get()).values,
      spotChecks: { checked: await total(this.lookups.checked), stale: await total(this.lookups.stale) },
    };
  }

  async page(snapshot: Snapshot): Promise<Page> {
    this.#collect();
    const registry = Registry.merge([this.#events, stateOf(snapshot)]);
    return { status: 200, type: registry.contentType, body: await registry.metrics() };
  }

  #collect(): void {
    for (const counts of [this.lookups, this.#requests, ...this.#actionsBySwitch.values()]) counts.collect();
  }

  #counter(name: string, help: string, labelNames: string[]) {
    return new Counter({ name: `mcdbridge_${name}`, help, labelNames, registers: [this.#events] });
  }

  #histogram(name: string, help: string, labelNames: string[]) {
    return new Histogram({
      name: `mcdbridge_${name}`,
      help,
      labelNames,
      buckets: SECONDS,
      registers: [this.#events],
    });
  }
}

/** Built for each scrape, so that what is gone or unknown has no series. */
function stateOf({ servers, doubts, unaudited, invalidator, outbox }: Snapshot): Registry {
  const registry = new Registry();
  const settings = (name: string, help: string, labelNames: string[] = []) => ({
    name: `mcdbridge_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const byServer = (name: string, help: string, value: (server: ServerMetrics) => number) => {
    const metric = new (name.endsWith('_total') ? Counter : Gauge)(settings(name, help, ['server']));
    for (const server of servers) metric.inc({ server: server.server }, value(server));
  };
  byServer('server_up', 'Whether the server answers', ({ up }) => Number(up));
  byServer('server_errors_total', 'Commands that failed', ({ errors }) => errors);
  byServer('cache_hits_total', 'Reads that found a value', ({ hits }) => hits);
  byServer('cache_misses_total', 'Reads that found none', ({ misses }) => misses);
  if (invalidator) {
    new Gauge(settings('invalidator_active', 'Whether this daemon is the one that delivers')).set(
      Number(invalidator === 'active'),
    );
    new Gauge(settings('cache_trusted', 'Whether lookups trust all of the cache')).set(
      Number(doubts.length === 0),
    );
    new Gauge(settings('audited', 'Whether the last audit of the cache is under 3 s old')).set(
      Number(!unaudited),
    );
    const passedOver = new Gauge(settings('passed_over', 'What lookups do not trust', ['subject', 'remedy']));
    for (const { subject, remedy } of doubts) passedOver.set({ subject, remedy }, 1);
    new Gauge(settings('postgres_up', 'Whether PostgreSQL answers')).set(Number(outbox !== undefined));
  }
  if (outbox) {
    new Gauge(settings('backlog_rows', 'Rows not yet delivered')).set(outbox.backlog);
    new Gauge(settings('lag_seconds', 'The age of the oldest row not yet delivered')).set(outbox.lagSeconds);
    byServer('parked_rows', 'Rows that wait for the server', ({ server }) => outbox.parked[server] ?? 0);
    const byNode = (name: string, help: string, value: (node: NodeStatus) => number) => {
      const gauge = new Gauge(settings(name, help, ['node']));
      for (const status of outbox.refresh ?? []) gauge.set({ node: status.node }, value(status));
    };
    byNode('refresh_ok', 'Whether the switch gets its refreshes', (status) => Number(isKeptTrue(status)));
    byNode('refresh_waiting', 'Refreshes that wait for the switch', ({ waiting }) => waiting);
    byNode('refresh_lag_seconds', 'The age of the oldest of them', ({ lagSeconds }) => lagSeconds);
    byNode('refresh_held', 'Refused refreshes that wait for a commit or the operator', ({ held }) => held);
  }
  return registry;
}
