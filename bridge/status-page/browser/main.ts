import { Chart } from './chart.js';
import { byId, element, fillTable, setText } from './dom.js';
import type { Reads, Report } from './report.js';

const POLL_MS = 1000;
const TIMEOUT_MS = 4000;
/** Leaves room for a browser's headers in the head of a request. */
const MAX_QUERY_BYTES = 4000;
/** A lookup's hit rate is that of so many polls. */
const RECENT_POLLS = 10;

const whole = (count: number) => count.toLocaleString('en');
const percent = (share: number) => `${Math.floor(100 * share)}%`;
const duration = (seconds: number) =>
  seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${seconds.toFixed(1)} s`;

function hitRate(now: Reads, before = now): number | null {
  const [hits, others] = [now.hits - before.hits, now.others - before.others];
  return hits + others > 0 ? hits / (hits + others) : null;
}

const lagChart = new Chart('lag', duration, 0.1);
const backlogChart = new Chart('backlog', (rows) => `${whole(rows)} ${rows === 1 ? 'row' : 'rows'}`, 10);
const hitRateChart = new Chart('hit-rate', percent, 1);

/** Of one daemon, the oldest first. */
let recent: Report[] = [];
let answeredAt: Date | undefined;
let locatings = 0;
let shownProblems = '';

async function ask<Answer>(path: string): Promise<Answer> {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

function showVerdict({ truth, headline, problems }: Pick<Report, 'truth' | 'headline' | 'problems'>): void {
  byId('verdict').dataset.truth = truth;
  setText(byId('headline'), headline);
  document.title = `${headline} – mcdbridge`;
  if (JSON.stringify(problems) === shownProblems) return;
  shownProblems = JSON.stringify(problems);
  const items = problems.map(({ what, remedy }) =>
    element('li', element('strong', `${what}.`), `Remedy: ${remedy}.`),
  );
  byId('problems').replaceChildren(...items);
}

function show(report: Report): void {
  const { reads, lookups, servers, daemons, switches, actions } = report;
  // A daemon that has restarted counts from zero.
  const earlier = recent.filter(({ daemon }) => daemon === report.daemon).slice(-RECENT_POLLS);
  [recent, answeredAt] = [[...earlier, report], new Date()];
  showVerdict(report);
  byId('live').classList.remove('outdated');
  setText(byId('daemon'), `${report.daemon}.`);
  lagChart.add(report.lagSeconds, 'not known');
  backlogChart.add(report.backlog, 'not known');
  hitRateChart.add(hitRate(reads, earlier.at(-1)?.reads), 'no reads');

  const lookupRows = lookups.map(({ key, state, dependsOn, reads: own }) => {
    const rate = hitRate(own, earlier[0]?.lookups.find((lookup) => lookup.key === key)?.reads);
    return [key, state, dependsOn, rate === null ? '–' : percent(rate), whole(own.hits + own.others)];
  });
  const serverRows = servers.map(({ name, state, waiting, errors }) => [
    name,
    state,
    waiting === null ? '–' : whole(waiting),
    whole(errors),
  ]);
  const actionRows = actions.map(({ action, source, result, count }) => [
    action,
    source,
    result,
    whole(count),
  ]);
  const named = (all: Report['daemons']) => all.map(({ name, state }) => [name, state]);
  const none = report.backlog === null ? 'Not known without PostgreSQL.' : 'None.';
  const { checked, stale } = report.spotChecks;
  setText(
    byId('spot-checks'),
    `Answers checked against PostgreSQL: ${whole(checked)}. Found stale and cleared: ${whole(stale)}.`,
  );
  fillTable('lookups', lookupRows, 'None.');
  byId('preloaded').hidden = report.decks.length === 0;
  fillTable('decks', named(report.decks), 'None.');
  byId('pooled').hidden = report.queries.length === 0;
  fillTable('queries', named(report.queries), 'None.');
  fillTable('servers', serverRows, 'None yet.');
  fillTable('daemons', named(daemons), none);
  fillTable('switches', named(switches), none);
  fillTable('actions', actionRows, 'None yet.');
}

function showSilence(): void {
  const what = answeredAt
    ? `The figures below are from ${answeredAt.toLocaleTimeString()}`
    : 'It has sent no figures';
  showVerdict({
    truth: 'no',
    headline: 'The daemon does not answer.',
    problems: [{ truth: 'no', what, remedy: 'check that it runs, and read its log. This page keeps trying' }],
  });
  byId('live').classList.add('outdated');
}

async function poll(): Promise<void> {
  await ask<Report>('page/report').then(show).catch(showSilence);
  setTimeout(poll, POLL_MS);
}

function showLocation(rows: string[][]): void {
  const list = byId('location');
  list.replaceChildren(
    ...rows.flatMap(([name = '', text = '']) => [element('dt', name), element('dd', text)]),
  );
  list.scrollIntoView({ block: 'nearest' });
}

async function locate(key: string): Promise<string[][]> {
  const query = String(new URLSearchParams({ key }));
  if (query.length > MAX_QUERY_BYTES)
    return [['error', 'the key is too long for this page; run "mcdbridge locate"']];
  return ask<string[][]>(`page/locate?${query}`).catch(() => [['error', 'the daemon does not answer']]);
}

byId('locate').addEventListener('submit', async (event) => {
  event.preventDefault();
  const turn = ++locatings;
  showLocation([['asking', '…']]);
  const rows = await locate(byId<HTMLInputElement>('key').value);
  if (turn === locatings) showLocation(rows);
});

void poll();
