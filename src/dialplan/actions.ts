import { MemcachedError } from '../common/errors.js';
import { deleteValue, readValue, type Services } from '../lookups/reads/services.js';
import { formatAmount, parseInteger, requireAmount, requireNumber, requireValue } from './arguments.js';
import { claimSlot } from './claims.js';
import { countInWindow } from './rate-window.js';
import { forgetRelease, releaseSurely } from './releases.js';
import { ActionError, Result } from './results.js';
import { type Columns, parseRows } from './rows.js';
import { admit } from './sliding-limit.js';
import { DEFAULT_SLOT_SECONDS, MAX_SLOTS } from './slots.js';

/** The call that an action runs for. */
export interface Caller {
  /** Unique among all switches that share the cache. Empty if the switch gave none. */
  id: string;
  /** For a switch whose hangups we watch. It comes first, as a slot may be taken with no answer to say so. */
  noteSlot?(key: Buffer, seconds: number): Promise<void>;
}

export interface ActionInput {
  caller: Caller;
  key: Buffer;
  /** The argument after the key. */
  argument: Buffer | undefined;
  /** MCDTTL, if the action uses it and the call has set it. */
  ttl: number | undefined;
}

export interface ActionOutput {
  result: number;
  /** For the action's `var`. */
  value?: Buffer;
  columns?: Columns;
  /** To be called if the switch left without hearing the result. */
  undo?(): Promise<void>;
}

export interface Action {
  run(services: Services, input: ActionInput): Promise<ActionOutput>;
  /** Its first argument names a variable to set. */
  setsVariable?: true;
  /** That name is only the start of those that it sets. */
  setsColumns?: true;
  /** An argument follows the key. */
  takesArgument?: true;
  usesTtl?: true;
  usesCallId?: true;
  /** It counts the call towards a limit, so a batch runs it last. */
  isLimit?: true;
}

export const actions = new Map<string, Action>([
  ['mcdget', { run: get, setsVariable: true }],
  ['mcdrow', { run: row, setsVariable: true, setsColumns: true }],
  ['mcdset', { run: store('set'), takesArgument: true, usesTtl: true }],
  ['mcdadd', { run: store('add'), takesArgument: true, usesTtl: true }],
  ['mcdreplace', { run: store('replace'), takesArgument: true, usesTtl: true }],
  ['mcdappend', { run: store('append'), takesArgument: true, usesTtl: true }],
  ['mcddelete', { run: remove }],
  ['mcdcounterset', { run: setCounter, takesArgument: true, usesTtl: true }],
  ['mcdcounter', { run: counter, setsVariable: true, takesArgument: true }],
  ['mcdtouch', { run: touch, takesArgument: true }],
  ['mcdrate', { run: rate, setsVariable: true, takesArgument: true, isLimit: true }],
  ['mcdlimit', { run: limitSum, setsVariable: true, takesArgument: true, isLimit: true }],
  [
    'mcdacquire',
    { run: acquire, setsVariable: true, takesArgument: true, usesTtl: true, usesCallId: true, isLimit: true },
  ],
  ['mcdrelease', { run: release, usesCallId: true }],
]);

const MAX_COLUMNS = 250;

const found = (hit: boolean): ActionOutput => ({ result: hit ? Result.SUCCESS : Result.NOT_FOUND });
const digits = (number: number | bigint) => Buffer.from(String(number));

async function get(services: Services, { key }: ActionInput): Promise<ActionOutput> {
  const value = await readValue(services, key);
  return value === undefined ? found(false) : { result: Result.SUCCESS, value };
}

/** An array of rows gives `count`, and then `1_name`, `2_name` and so on. */
async function row(services: Services, { key }: ActionInput): Promise<ActionOutput> {
  const value = await readValue(services, key);
  if (value === undefined) return found(false);
  const { rows, isArray } = parseRows(value.toString()) ?? {};
  if (!rows) throw new ActionError(Result.BAD_ARGUMENT, 'the value is no row; read one column with mcdget');
  const numbered = () =>
    rows.flatMap((each, at): Columns => each.map(([name, text]) => [`${at + 1}_${name}`, text]));
  const columns: Columns = isArray ? [['count', String(rows.length)], ...numbered()] : rows.flat();
  if (columns.length > MAX_COLUMNS)
    throw new ActionError(
      Result.VALUE_TOO_LONG,
      `it has ${columns.length} columns; the limit is ${MAX_COLUMNS}`,
    );
  return { result: Result.SUCCESS, columns };
}

function store(verb: 'set' | 'add' | 'replace' | 'append'): Action['run'] {
  return async ({ client }, { key, argument, ttl }) => {
    const stored = await client[verb](key, requireValue(argument), { ttl });
    return { result: stored ? Result.SUCCESS : Result.NOT_STORED };
  };
}

async function remove(services: Services, { key }: ActionInput): Promise<ActionOutput> {
  return found(await deleteValue(services, key));
}

async function setCounter(
  { client }: Services,
  { key, argument, ttl = 0 }: ActionInput,
): Promise<ActionOutput> {
  const value = parseInteger(argument);
  if (value === undefined || value < 0) {
    throw new ActionError(Result.BAD_ARGUMENT, 'a counter is a whole number from 0 to 2^64-1');
  }
  // Flags 0 is what Kamailio reads as an integer.
  await client.set(key, digits(value), { ttl, flags: 0, mode: 'overwrite' });
  return { result: Result.SUCCESS };
}

async function counter(services: Services, { key, argument }: ActionInput): Promise<ActionOutput> {
  const increment = argument?.length ? parseInteger(argument) : 0n;
  if (increment === undefined) throw new ActionError(Result.BAD_INCREMENT, 'the increment is not an integer');
  const count = await (increment === 0n
    ? readCounter(services, key)
    : changeCounter(services, key, increment));
  return count === undefined ? found(false) : { result: Result.SUCCESS, value: digits(count) };
}

/** Not by adding 0, which would rewrite `0170` as `170 `, and `12 Main Street` as `12`. */
async function readCounter(services: Services, key: Buffer): Promise<bigint | undefined> {
  const value = await readValue(services, key);
  const count = parseInteger(value);
  if (value && (count === undefined || count < 0))
    throw new MemcachedError('CLIENT_ERROR', 'the value is no counter');
  return count;
}

function changeCounter(services: Services, key: Buffer, increment: bigint): Promise<bigint | undefined> {
  refuseIfOwned(services, key);
  return increment < 0 ? services.client.decr(key, -increment) : services.client.incr(key, increment);
}

function refuseIfOwned({ lookups }: Services, key: Buffer): void {
  if (lookups?.match(key)) throw new ActionError(Result.BAD_ARGUMENT, 'a lookup owns this key');
}

async function touch({ client }: Services, { key, argument }: ActionInput): Promise<ActionOutput> {
  return found(await client.touch(key, requireNumber('seconds', argument)));
}

async function rate(services: Services, { key, argument }: ActionInput): Promise<ActionOutput> {
  refuseIfOwned(services, key);
  const count = await countInWindow(services.client, key, requireNumber('seconds', argument, 1));
  return { result: Result.SUCCESS, value: digits(count) };
}

async function limitSum(services: Services, { key, argument }: ActionInput): Promise<ActionOutput> {
  const [limit = '', seconds = '', amount, ...more] = argument?.toString('latin1').split(',') ?? [];
  if (more.length > 0)
    throw new ActionError(Result.BAD_ARGUMENT, 'expected limit,seconds or limit,seconds,amount');
  refuseIfOwned(services, key);
  const { sum, undo } = await admit(
    services.client,
    key,
    requireAmount('the limit', limit, 'down'),
    requireNumber('seconds', Buffer.from(seconds), 1),
    requireAmount('the amount', amount ?? '1', 'up'),
  );
  return {
    result: undo ? Result.SUCCESS : Result.LIMIT_REACHED,
    value: Buffer.from(formatAmount(sum)),
    undo,
  };
}

async function acquire(
  services: Services,
  { caller, key, argument, ttl }: ActionInput,
): Promise<ActionOutput> {
  const limit = requireNumber('the limit', argument, 0, MAX_SLOTS);
  // An MCDTTL of 0 means "never" elsewhere, but a slot that never expires is a leak waiting to happen.
  const seconds = ttl || DEFAULT_SLOT_SECONDS;
  refuseIfOwned(services, key);
  forgetRelease(key, caller.id);
  await caller.noteSlot?.(key, seconds);
  const { outcome, inUse, undo } = await claimSlot(services, key, caller.id, limit, seconds);
  return { result: outcome === 'full' ? Result.LIMIT_REACHED : Result.SUCCESS, value: digits(inUse), undo };
}

async function release(services: Services, { caller, key }: ActionInput): Promise<ActionOutput> {
  await releaseSurely(services, key, caller.id);
  return { result: Result.SUCCESS };
}
