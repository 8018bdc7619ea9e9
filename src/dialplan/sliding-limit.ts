// The amounts that a limit has admitted lately. Its item has a line `@<kept until> <first> <last> <sum>` for each run of
// admissions, with times in Unix ms, and the sum in billionths.
import type { Client } from '../client/client.js';
import { changeItem, type ItemFormat, type Saved } from '../client/commands/shared-item.js';

/** A run counts until a whole window after its last admission. So a limit may admit this share too little, never more. */
const RUN_SHARE = 1 / 50;
/** A switch hears of an admission a little after it was timed, and not always equally late. */
const SLACK_MS = 25;

interface Run {
  keptUntil: number;
  first: number;
  last: number;
  sum: bigint;
}

class Runs {
  readonly now = Date.now();
  readonly all: Run[] = [];

  constructor(text: string) {
    for (const line of text.split('\n')) {
      const [keptUntil, first, last, sum = '0'] = line.slice(1).split(' ');
      if (Number(keptUntil) > this.now)
        this.all.push({
          keptUntil: Number(keptUntil),
          first: Number(first),
          last: Number(last),
          sum: BigInt(sum),
        });
    }
  }

  save(): Saved {
    const text = this.all
      .map(({ keptUntil, first, last, sum }) => `@${keptUntil} ${first} ${last} ${sum}\n`)
      .join('');
    return { text, until: Math.max(...this.all.map(({ keptUntil }) => keptUntil)) / 1000 };
  }
}

const LIMIT: ItemFormat<Runs> = { flags: 0x6d55_0000, holds: 'a limit', open: (text) => new Runs(text) };

export interface Admission {
  /** Of the last `seconds`, with this amount if it was admitted. */
  sum: bigint;
  /** Takes the amount back. Undefined if it was refused. */
  undo?(): Promise<void>;
}

export function admit(
  client: Client,
  key: Buffer,
  limit: bigint,
  seconds: number,
  amount: bigint,
): Promise<Admission> {
  const windowMs = 1000 * seconds + SLACK_MS;
  const takeBack = (first: number) =>
    changeItem(client, key, LIMIT, ({ all }) => {
      const run = all.find((each) => each.first === first && each.sum >= amount);
      if (run) run.sum -= amount;
    });
  return changeItem(client, key, LIMIT, ({ all, now }) => {
    const sum = all.reduce((total, run) => (run.last + windowMs > now ? total + run.sum : total), 0n);
    if (sum + amount > limit) return { sum };
    if (amount === 0n) return { sum, undo: async () => {} };
    const latest = all.at(-1);
    const run =
      latest && now - latest.first < RUN_SHARE * windowMs
        ? latest
        : { keptUntil: 0, first: now, last: now, sum: 0n };
    if (run !== latest) all.push(run);
    // Another daemon's clock may be ahead of ours.
    run.last = Math.max(run.last, now);
    run.keptUntil = Math.max(run.keptUntil, run.last + windowMs);
    run.sum += amount;
    return { sum: sum + amount, undo: () => takeBack(run.first) };
  });
}
