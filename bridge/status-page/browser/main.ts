import { Chart } from './chart.js';
import { byId, element, fillTable, setText } from './dom.js';
import type { Reads, Report } from './report.js';

const POLL_MS = 1000;
const TIMEOUT_MS = 4000;

const whole = (count: number) => count.toLocaleString('en');
const percent = (share: number) => `${Math.floor(100 * share)}%`;
const duration = (seconds: number) =>
  seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${seconds.toFixed(1)} s`;
const hitRate = ({ hits, others }: Reads) => (hits + others > 0 ? hits / (hits + others) : null);

const lagChart = new Chart('lag', duration, 0.1);
const backlogChart = new Chart('backlog', (rows) => `${whole(rows)} ${rows === 1 ? 'row' : 'rows'}`, 10);
const hitRateChart = new Chart('hit-rate', percent, 1);

let last: { report: Report; at: Date } | undefined;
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
  const before = last?.report.daemon === report.daemon ? last.report.reads : reads;
  last = { report, at: new Date() };
  showVerdict(report);
  byId('live').classList.remove('outdated');
  setText(byId('daemon'), `${report.daemon}.`);
  lagChart.add(report.lagSeconds, 'not known');
  backlogChart.add(report.backlog, 'not known');
  hitRateChart.add(
    hitRate({ hits: reads.hits - before.hits, others: reads.others - before.others }),
    'no reads',
  );

  const lookupRows = lookups.map(({ key, state, dependsOn, reads: own }) => {
    const rate = hitRate(own);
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
  const what = last ? `The figures below are from ${last.at.toLocaleTimeString()}` : 'It has sent no figures';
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

byId('locate').addEventListener('submit', async (event) => {
  event.preventDefault();
  const query = new URLSearchParams({ key: byId<HTMLInputElement>('key').value });
  const rows = await ask<string[][]>(`page/locate?${query}`).catch(() => [
    ['error', 'the daemon does not answer'],
  ]);
  byId('location').replaceChildren(
    ...rows.flatMap(([name = '', text = '']) => [element('dt', name), element('dd', text)]),
  );
});

void poll();
