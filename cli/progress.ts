const BAR_WIDTH = 30;
const BAR_EVERY_MS = 100;
const LINE_EVERY_MS = 10_000;

/** Shows on standard error how far some work is: as a bar, or for a log as a line now and then. */
export class Progress {
  #shownAt = performance.now();
  #unfinishedBar: string | undefined;

  constructor(readonly asBar: boolean) {}

  /** On a terminal, says what comes before the bar, which then takes its place. */
  announce(label: string, step: string): void {
    if (!this.asBar) return;
    this.end();
    this.#draw(label, `${step} ${label}`);
  }

  show(label: string, done: number, total: number): void {
    if (label !== this.#unfinishedBar) this.end();
    const due = performance.now() - this.#shownAt >= (this.asBar ? BAR_EVERY_MS : LINE_EVERY_MS);
    if (!due && !(this.asBar && done === total)) return;
    this.#shownAt = performance.now();
    const count = `${done}/${total}${label && ` ${label}`}`;
    if (!this.asBar) return void process.stderr.write(`${count}\n`);
    const bar = '#'.repeat(Math.floor((BAR_WIDTH * done) / total)).padEnd(BAR_WIDTH, '.');
    this.#draw(label, `[${bar}] ${count}`);
    if (done === total) this.end();
  }

  #draw(label: string, line: string): void {
    // A line that wraps cannot be drawn over.
    process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 200) - 1)}`);
    this.#unfinishedBar = label;
  }

  /** Moves past a bar that was left unfinished. */
  end(): void {
    if (this.#unfinishedBar !== undefined) process.stderr.write('\n');
    this.#unfinishedBar = undefined;
  }
}
