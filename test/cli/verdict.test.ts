// The first line of the status page, for each fact alone.
import { expect, test } from 'vitest';
import { judge } from '../../bridge/status-page/verdict.js';

const DATABASE = { active: 'a:1', standbys: [], backlog: 0, lagSeconds: 0, outboxLagSeconds: 0, parked: {} };
const UP = { server: 'up:1', up: true };
const DOWN = { server: 'down:1', up: false, error: 'no reply within 2500 ms' };
const WELL = { database: DATABASE, servers: [UP], doubts: [], unswept: [], unwatched: [], unchecked: [] };

const database = (changes) => ({ database: { ...DATABASE, ...changes } });
const waiting = (parked, outboxLagSeconds = 0) => ({
  servers: [UP, DOWN],
  ...database({ lagSeconds: 9, outboxLagSeconds, parked }),
});

test.each([
  ['all is well', 'yes', {}],
  ['no database', 'unknown', { database: undefined }],
  ['PostgreSQL fails', 'unknown', { database: { error: 'refused' } }],
  ['no audit', 'unknown', { unaudited: true }],
  ['no daemon is active', 'no', database({ active: null })],
  ['a late change', 'no', database({ lagSeconds: 1 })],
  ['a switch is behind', 'no', database({ refresh: [{ node: 'k', installed: false }] })],
  ['changes wait only for a server that is down', 'partly', waiting({ 'down:1': 2 })],
  ['they also wait for one that is up', 'no', waiting({ 'down:1': 2, 'up:1': 1 })],
  ['they also wait in the outbox', 'no', waiting({ 'down:1': 2 }, 5)],
  ['calls fail', 'failing', { failing: [{ key: 'k', reason: 'r' }], ...database({ active: null }) }],
  ['a doubt', 'partly', { doubts: [{ subject: 's', reason: 'r', remedy: 'm' }] }],
  ['a server that cannot be swept', 'unwatched', { unswept: ['up:1'] }],
  ['a gap in the watches', 'unwatched', { unwatched: ['k'] }],
  ['the worst comes first', 'unknown', { unwatched: ['k'], unchecked: ['l'], servers: [DOWN] }],
])('%s: %s', (_, truth, facts) => {
  expect(judge({ ...WELL, ...facts }).truth).toBe(truth);
});

test('a server that is silent is not to be started', () => {
  expect(judge({ ...WELL, servers: [DOWN] }).problems[0].remedy).toContain('frozen');
});

test('with both stores down, no cached values are promised', () => {
  const { problems } = judge({ ...WELL, database: { error: 'refused' }, servers: [DOWN] });
  expect(problems[0].remedy).toContain('every lookup fails');
});

test('a PostgreSQL that is out of connections is not to be brought back', () => {
  const { problems } = judge({ ...WELL, database: { error: 'too many clients', isFull: true } });
  expect(problems[0].remedy).toContain('max_connections');
});

test('one change is no plural', () => {
  const { problems } = judge({ ...WELL, ...database({ backlog: 1, lagSeconds: 2 }) });
  expect(problems[0].what).toBe('1 change has waited up to 2 s');
});
