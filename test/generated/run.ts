// Overlapping transactions and readers on a generated database. After each commit, every answer is compared.
import { seeded } from '../rig/random.js';
import { automatic } from '../support/auto.js';
import { sqlSession } from '../support/fixtures.js';
import { type GeneratedLookup, generateLookups } from './lookups.js';
import { openOracle } from './oracle.js';
import { generateSchema, type Random, type Schema, WRITERS } from './schema.js';

const keyOf = ({ config }: GeneratedLookup, parameters: string[]) =>
  [config.key.split('/')[0], ...parameters].join('/');

/** The seed fixes all but when the readers read. Throws at the first wrong answer. */
export async function runGenerated(seed: number, size: { lookups: number; rounds: number }) {
  const random = seeded(seed);
  const schema = generateSchema(random, seed);
  const { views, lookups } = generateLookups(random, schema, size.lookups);
  // Estimates for such queries run high, and compiling them would take most of the time.
  const setup = `do $$ begin execute format('alter database %I set jit = off', current_database()); end $$;\n${schema.sql};\n${views}`;
  const rig = await automatic(
    setup,
    lookups.map(({ config }) => config),
    { servers: 2 },
  );
  const truthOf = await openOracle(rig.url, lookups, schema.numericPrefixes);
  const history: string[] = [];
  const writers = await openWriters(rig.url, random, schema, history);
  // `spared` counts hits beside a changed answer of the same lookup, with no reader to refill them: clearing by key.
  const report = { compared: 0, hits: 0, changed: 0, spared: 0 };
  const earlier = new Map<GeneratedLookup, (string | undefined)[]>();

  async function compare(lookup: GeneratedLookup, undisturbed: boolean): Promise<void> {
    const counts = rig.reader.counts.get(lookup.config.key);
    const hitsBefore = counts.hits;
    const keys = lookup.keys.map((parameters) => keyOf(lookup, parameters));
    const [truth, answers] = await Promise.all([truthOf(lookup), Promise.all(keys.map(rig.read))]);
    const wrong = keys.findIndex((_, at) => answers[at] !== truth[at]);
    if (wrong >= 0)
      throw new Error(
        [
          `seed ${seed}: ${keys[wrong]} is ${answers[wrong]}, but PostgreSQL says ${truth[wrong]}`,
          `Query:\n${lookup.config.query}`,
          `Schema:\n${setup}`,
          `Changes, the latest last:\n${history.join('\n')}`,
        ].join('\n\n'),
      );
    const changed = truth.filter((answer, at) => answer !== (earlier.get(lookup) ?? truth)[at]).length;
    earlier.set(lookup, truth);
    report.compared += keys.length;
    report.hits += counts.hits - hitsBefore;
    report.changed += changed;
    if (changed > 0 && undisturbed) report.spared += counts.hits - hitsBefore;
  }

  /** Readers fill the cache while `work` runs, and so race with its invalidations. */
  async function whileReading(work: () => Promise<unknown>, readerSeed: number): Promise<void> {
    const choices = seeded(readerSeed);
    let reading = true;
    const readers = choices.times(2, async () => {
      while (reading) {
        const lookup = choices.pick(lookups);
        await rig.read(keyOf(lookup, choices.pick(lookup.keys)));
      }
    });
    const stop = () => {
      reading = false;
    };
    await Promise.all([work().finally(stop), ...readers]);
  }

  for (let round = 0; round <= size.rounds; round++) {
    const write = round % 12 === 0 ? writers.truncate : writers.runToCommit;
    const settle = () => write().then(() => rig.drained());
    const undisturbed = round % 3 === 1;
    if (round > 0) await (undisturbed ? settle() : whileReading(settle, seed + round));
    for (const lookup of lookups) await compare(lookup, undisturbed);
  }
  const { varies, stale } = rig.reader.spotChecks.counts;
  if (varies + stale > 0) throw new Error(`seed ${seed}: spot checks cleared ${varies + stale} answers`);
  // A join that cannot be followed retires its lookup, which would hide a fault in its SQL.
  const errors = rig.log.lines.flatMap(({ error }) =>
    error && !/timeout/.test(String(error)) ? [error] : [],
  );
  return { ...report, errors };
}

/** Several sessions, whose transactions stay open from one round to the next. */
async function openWriters(url: string, random: Random, schema: Schema, history: string[]) {
  const sessions = await Promise.all(random.times(WRITERS, () => sqlSession(url)));
  const open = new Set<number>();
  const run = (writer: number, statement: string) => {
    history.push(`${writer}: ${statement}`);
    return sessions[writer](statement);
  };
  const end = (writer: number, how: string) => open.delete(writer) && run(writer, how);
  return {
    async runToCommit() {
      for (;;) {
        const writer = random.below(WRITERS);
        if (!open.has(writer)) await run(writer, 'begin');
        open.add(writer);
        const change = schema.change(writer);
        const saved = `savepoint s; ${change}; ${random.pick(['rollback to s', 'release s'])}`;
        await run(writer, random.below(5) ? change : saved);
        const roll = random.below(12);
        if (roll < 6) return end(writer, 'commit');
        if (roll === 6) await end(writer, 'rollback');
      }
    },
    async truncate() {
      for (const writer of [...open]) await end(writer, 'commit');
      await run(0, schema.truncate());
    },
  };
}
