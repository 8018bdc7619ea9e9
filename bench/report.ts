import { existsSync, readFileSync } from 'node:fs';

export function percentile(samples: number[], share: number) {
  return samples.toSorted((a, b) => a - b)[Math.min(samples.length - 1, Math.floor(samples.length * share))];
}

export const median = (samples: number[]) => percentile(samples, 0.5);
export const whole = (number: number) => Math.round(number).toLocaleString('en-US');
export const ms = (number: number) => `${number.toFixed(number < 10 ? 2 : 0)} ms`;
export const ratio = (number: number) => `${number.toFixed(2)}×`;

/** The median of some runs, and their range. */
export function spread(samples: number[], decimals: number, unit = '') {
  const text = (number: number) => (decimals ? number.toFixed(decimals) : whole(number));
  return `${text(median(samples))}${unit} (${text(Math.min(...samples))} to ${text(Math.max(...samples))})`;
}

/** With 32 in flight, each of which must find something. */
export async function callsASecond(call: () => Promise<unknown>, forMs = 1000) {
  let done = 0;
  const endAt = performance.now() + forMs;
  const worker = async () => {
    for (; performance.now() < endAt; done++) if (!(await call())) throw new Error('a read found no value');
  };
  const elapsed = await timed(() => Promise.all(Array.from({ length: 32 }, worker)));
  return (1000 * done) / elapsed;
}

export async function timed(work: () => Promise<unknown>) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** Measures the contenders in turn, several times over, so that the machine's moods hit them alike. Gives medians. */
export async function inTurns<Name extends string>(
  rounds: number,
  contenders: Record<Name, () => Promise<number>>,
) {
  const names = Object.keys(contenders) as Name[];
  const samples = names.map(() => [] as number[]);
  for (let round = 0; round < rounds; round++) {
    for (const [at, name] of names.entries()) samples[at].push(await contenders[name]());
  }
  return Object.fromEntries(names.map((name, at) => [name, median(samples[at])])) as Record<Name, number>;
}

/** VmRSS is resident memory now, and VmHWM its peak. */
export function megabytes(pid: number | undefined, field: 'VmRSS' | 'VmHWM') {
  return (
    Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024
  );
}

/** Starts counting. The result tells what share of the time since then a virtual machine's host has kept from it. */
export function watchSteal() {
  const ticks = () =>
    existsSync('/proc/stat') ? readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number) : [];
  const before = ticks();
  return () => {
    const spent = ticks().map((count, at) => count - before[at]);
    return spent[7] / spent.reduce((sum, count) => sum + count, 0) || 0;
  };
}

/** Prints a Markdown table's head, and returns the function that prints a row. */
export function table(title: string, ...columns: string[]) {
  const row = (...cells: string[]) => console.log(`| ${cells.join(' | ')} |`);
  console.log(`\n### ${title}\n`);
  row(...columns);
  row(...columns.map(() => '---'));
  return row;
}

/** Whether `--only`, if it was given, picks this row. */
export const isChosen = (title: string, only = '') => new RegExp(only, 'i').test(title);

export function skipped(what: string, remedy: string) {
  console.log(`\n!!! SKIPPED: ${what}. To run it: ${remedy}`);
}
