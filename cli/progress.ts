const BAR_WIDTH = 30;
const BAR_EVERY_MS = 100;
const LINE_EVERY_MS = 10_000;

/** Shows on standard error how far some work is: as a bar, or for a log as a line now and then. */
export class Progress {
  #shownAt = performance.now();
  #unfinishedBar: string | undefined;

  constructor(readonly asBar: boolean) {}

  show(label: string, done: number, total: number): void {
    if (label !== this.#unfinishedBar) this.end();
    const due = performance.now() - this.#shownAt >= (this.asBar ? BAR_EVERY_MS : LINE_EVERY_MS);
    if (!due && !(this.asBar && done === total)) return;
    this.#shownAt = performance.now();
    const count = `${done}/${total}${label && ` ${label}`}`;
    if (!this.asBar) return void process.stderr.write(`${count}\n`);
    const bar = '#'.repeat(Math.floor((BAR_WIDTH * done) / total)).padEnd(BAR_WIDTH, '.');
    // A line that wraps cannot be drawn over.
    process.stderr.write(`\r${`[${bar}] ${count}`.slice(0, (process.stderr.columns || 200) - 1)}`);
    this.#unfinishedBar = label;
    if (done === total) this.end();
  }

  /** Moves past a bar that was left unfinished. */
  end(): void {
    if (this.#unfinishedBar !== undefined) process.stderr.write('\n');
    this.#unfinishedBar = undefined;
  }
}
