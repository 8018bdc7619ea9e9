// What each program's pool has learnt. Programs leave that in memcached, for `explain` and the status page.
import { createHash } from 'node:crypto';
import { withoutLiterals } from '../adapters/postgres/pool/index.js';
import { changeItem, type ItemFormat, type Saved } from '../src/client/commands/shared-item.js';
import { keyBytes, OWN_KEYS } from '../src/client/placement/keys.js';
import type { Config } from '../src/config/schema.js';
import type { Services } from '../src/lookups/reads/services.js';

const KEPT_SECONDS = 600;
/** These keep the item under memcached's default size. */
const MOST = { programs: 20, queries: 60, characters: 300 };

/** How the reads of one query through `bridge.pool` have gone. */
export interface QueryStats {
  /** The query's text. */
  query: string;
  /** Whether it is learnt, and so can be answered from the cache. */
  cached: boolean;
  /** Reads that the cache answered. */
  hits: number;
  /** Reads that ran the query, in order to cache its result. */
  misses: number;
  /** Reads that went to PostgreSQL and left the cache alone. */
  passedOver: number;
  /** Why it is not cached, or why its last read was passed over. */
  reason?: string;
}

type Report = [program: string, until: number, queries: QueryStats[]];

class Reports {
  all: Report[];

  constructor(text: string) {
    const stored: Report[] = text ? JSON.parse(Buffer.from(text, 'latin1').toString()) : [];
    this.all = stored.filter(([, until]) => until > Date.now() / 1000);
  }

  save(): Saved {
    const until = Math.max(...this.all.map(([, each]) => each));
    return { text: this.all.length > 0 ? keyBytes(JSON.stringify(this.all)) : '', until };
  }
}

const REPORTS: ItemFormat<Reports> = {
  flags: 0x6d52_0000,
  holds: 'reports',
  open: (text) => new Reports(text),
};

async function changeReports<T>(
  { client, lookups }: Services,
  { name }: Config,
  apply: (reports: Reports) => T,
): Promise<T> {
  await lookups?.trust.catchUp();
  const owner = createHash('md5').update(JSON.stringify([lookups?.trust.audit.stampOwner, name]));
  return changeItem(client, `${OWN_KEYS}reports:${owner.digest('hex')}`, REPORTS, apply);
}

const readsOf = ({ hits, misses, passedOver }: QueryStats) => hits + misses + passedOver;
const busiestFirst = (queries: QueryStats[]) => queries.toSorted((a, b) => readsOf(b) - readsOf(a));

/** The busiest queries, with no value that was written into their texts. */
export function publishReport(
  services: Services,
  config: Config,
  program: string,
  queries: QueryStats[],
): Promise<void> {
  const shown = busiestFirst(queries)
    .slice(0, MOST.queries)
    .map((stats) => ({
      ...stats,
      query: shorten(withoutLiterals(stats.query)),
      reason: stats.reason?.slice(0, MOST.characters),
    }));
  return changeReports(services, config, (reports) => {
    const others = reports.all.filter(([other]) => other !== program).slice(1 - MOST.programs);
    reports.all = [...others, [program, Math.ceil(Date.now() / 1000) + KEPT_SECONDS, shown]];
  });
}

/** An ORM's queries start alike, with a long list of columns, and differ at their ends. */
const shorten = (text: string) =>
  text.length > MOST.characters ? `${text.slice(0, 60)} … ${text.slice(63 - MOST.characters)}` : text;

/** Added up over the programs that have run in the last ten minutes. */
export async function readReports(services: Services, config: Config): Promise<QueryStats[]> {
  const byText = new Map<string, QueryStats>();
  for (const stats of await changeReports(services, config, ({ all }) =>
    all.flatMap(([, , queries]) => queries),
  )) {
    const { hits = 0, misses = 0, passedOver = 0 } = byText.get(stats.query) ?? {};
    byText.set(stats.query, {
      ...stats,
      hits: hits + stats.hits,
      misses: misses + stats.misses,
      passedOver: passedOver + stats.passedOver,
    });
  }
  return busiestFirst([...byText.values()]);
}

export function describeQuery(stats: QueryStats): string {
  const { cached, hits, reason } = stats;
  if (!cached) return `not cached: ${reason}`;
  return `cached, ${hits} of ${readsOf(stats)} reads hit${reason ? `; the last was passed over: ${reason}` : ''}`;
}
