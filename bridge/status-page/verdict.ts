// Is the cache true right now?
import { ReturnCode } from '../../src/common/errors.js';
import type { DatabaseFailure } from '../daemon/observer.js';
import { MEMCACHED_REMEDIES } from '../failures.js';
import {
  type CacheTrust,
  type DatabaseStatus,
  describeNode,
  isKeptTrue,
  namesOfUp,
  type ServerHealth,
  UNAUDITED,
  UNAUDITED_REMEDY,
  UNSWEPT,
  unexplained,
  unsweptRemedy,
} from '../health.js';
import type { Problem, Truth } from './browser/report.js';

/** Delivery takes milliseconds. A person who reloads the page would notice this much. */
const LATE_SECONDS = 1;
const WORST_FIRST: Truth[] = ['failing', 'no', 'unknown', 'partly', 'unwatched', 'yes'];

const ANSWERS: Record<Truth, string> = {
  yes: 'Yes, the cache is true.',
  unwatched: 'The cache is true as far as it is watched.',
  partly: 'Answers are true, but not all of the cache is in use.',
  unknown: 'It is not known whether the cache is true.',
  no: 'No, old values may be served.',
  failing: 'Calls are failing.',
};

export interface Facts extends CacheTrust {
  /** Undefined without a `postgres` section. */
  database: DatabaseStatus | DatabaseFailure | undefined;
  servers: ServerHealth[];
  /** The lookups that some change may not reach. */
  unwatched: string[];
  /** Those whose queries could not be analysed. */
  unchecked: string[];
  /** Those that have lately refused reads. */
  shedding?: { key: string; reason: string }[];
  /** Those whose queries PostgreSQL refuses. */
  failing?: { key: string; reason: string }[];
}

export function judge(facts: Facts): { truth: Truth; headline: string; problems: Problem[] } {
  const problems = [...ofDatabase(facts), ...ofCache(facts)].sort(
    (a, b) => WORST_FIRST.indexOf(a.truth) - WORST_FIRST.indexOf(b.truth),
  );
  const truth = problems[0]?.truth ?? 'yes';
  return { truth, headline: ANSWERS[truth], problems };
}

/** Whether changes are so late that any lookup may give an old value. */
export const isBehind = (database: DatabaseStatus, servers: ServerHealth[]) =>
  database.active === null || lagThatShows(database, servers) >= LATE_SECONDS;

/** Nothing is read from a server that is down, so what waits for it is served to nobody. */
function lagThatShows(
  { lagSeconds, outboxLagSeconds, parked }: DatabaseStatus,
  servers: ServerHealth[],
): number {
  const harmless = servers.reduce((sum, { server, up }) => sum + (up ? 0 : (parked[server] ?? 0)), 0);
  const waitsOnlyForThose =
    harmless > 0 && harmless === Object.values(parked).reduce((sum, rows) => sum + rows);
  return waitsOnlyForThose ? outboxLagSeconds : lagSeconds;
}

function* ofDatabase({ database, servers, unaudited }: Facts): Generator<Problem> {
  if (!database) {
    yield {
      truth: 'unknown',
      what: 'This daemon has no database',
      remedy: 'set postgres.url, or ask a daemon that has it',
    };
    return;
  }
  if ('error' in database) {
    const meanwhile = servers.some(({ up }) => up)
      ? 'cached values are served, and misses fail'
      : 'every lookup fails';
    const remedy = database.isSetup
      ? 'PostgreSQL runs, but is not set up for this daemon; run "mcdbridge doctor"'
      : database.isFull
        ? 'PostgreSQL runs, but is out of connections; end idle ones, or raise max_connections'
        : `bring PostgreSQL back, or run "mcdbridge doctor". Until then ${meanwhile}`;
    yield { truth: 'unknown', what: `PostgreSQL cannot be asked (${database.error})`, remedy };
    return;
  }
  if (unaudited) yield { truth: 'unknown', what: `PostgreSQL ${UNAUDITED}`, remedy: UNAUDITED_REMEDY };
  const { active, backlog, refresh = [] } = database;
  const lag = lagThatShows(database, servers);
  if (active === null)
    yield { truth: 'no', what: 'No daemon delivers changes', remedy: "read this daemon's log" };
  else if (lag >= LATE_SECONDS) {
    const what = `${backlog === 1 ? '1 change has' : `${backlog} changes have`} waited up to ${Math.round(lag)} s`;
    yield { truth: 'no', what, remedy: 'if the backlog does not fall, run "mcdbridge doctor"' };
  }
  for (const node of refresh.filter((status) => !isKeptTrue(status)))
    yield {
      truth: 'no',
      what: `${node.node}: ${describeNode(node)}`,
      remedy: 'run "mcdbridge doctor", and mend the node or its command',
    };
}

function* ofCache({
  servers,
  doubts,
  unswept,
  unwatched,
  unchecked,
  shedding = [],
  failing = [],
}: Facts): Generator<Problem> {
  for (const { key, reason } of failing.slice(0, 10))
    yield {
      truth: 'failing',
      what: `Calls of ${key} fail: ${reason}`,
      remedy: 'undo that change to the database, or mend the query and reload. "mcdbridge doctor" has more',
    };
  for (const { key, reason } of shedding.slice(0, 10))
    yield {
      truth: 'partly',
      what: `Load is being shed, so some calls of ${key} fail: ${reason}`,
      remedy:
        'it ends as the cache fills. If it lasts, look for locks, and for a missing index with "mcdbridge explain"',
    };
  for (const { server, error, code = ReturnCode.TIMEOUT } of servers.filter(({ up }) => !up))
    yield {
      truth: 'partly',
      what: `memcached ${server} ${code === ReturnCode.AUTH_FAILURE ? 'refuses the login' : 'is down'} (${error?.replace('marked down: ', '')})`,
      remedy:
        (code !== ReturnCode.CONNECTION_FAILURE && MEMCACHED_REMEDIES[code]) ||
        'start it, or take it out of cache.servers',
    };
  for (const { subject, reason, remedy } of unexplained(doubts, namesOfUp(servers)))
    yield { truth: 'partly', what: `${subject} is passed over: ${reason}`, remedy };
  for (const server of unswept)
    yield {
      truth: 'unwatched',
      what: `memcached ${server}: ${UNSWEPT}`,
      remedy: unsweptRemedy(server),
    };
  if (unwatched.length > 0) {
    const remedy = 'add "watch: auto"; "mcdbridge explain" says why';
    yield { truth: 'unwatched', what: `Some changes may not reach ${someOf(unwatched)}`, remedy };
  }
  if (unchecked.length > 0)
    yield {
      truth: 'unknown',
      what: `The watches of ${someOf(unchecked)} are not checked`,
      remedy: 'run "mcdbridge explain"',
    };
}

const someOf = (keys: string[]) => `${keys.slice(0, 3).join(', ')}${keys.length > 3 ? ' and others' : ''}`;
