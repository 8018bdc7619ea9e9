import { byId, element, setText } from './dom.js';

const SVG = 'http://www.w3.org/2000/svg';
const SHORTEST_MS = 30_000;
const LONGEST_MS = 300_000;
/** Samples further apart than this are not joined, since nothing is known of the time between. */
const GAP_MS = 5000;

/** One figure over the last minutes, as long as the page has been open. */
export class Chart {
  readonly #now = element('strong');
  readonly #scale = element('small');
  readonly #line = document.createElementNS(SVG, 'path');
  #samples: { at: number; value: number | null }[] = [];

  /** The top of the chart is at least `lowestTop`, so that noise does not look like a peak. */
  constructor(
    id: string,
    readonly format: (value: number) => string,
    readonly lowestTop: number,
  ) {
    const svg = document.createElementNS(SVG, 'svg');
    for (const [name, value] of Object.entries({
      viewBox: '0 0 100 100',
      preserveAspectRatio: 'none',
      'aria-hidden': 'true',
    }))
      svg.setAttribute(name, value);
    svg.append(this.#line);
    byId(id).append(this.#now, svg, this.#scale);
  }

  /** Null leaves a gap, and `ifNull` says why. */
  add(value: number | null, ifNull: string): void {
    const now = Date.now();
    this.#samples = [...this.#samples.filter(({ at }) => at > now - LONGEST_MS), { at: now, value }];
    const spanMs = Math.max(SHORTEST_MS, now - (this.#samples[0]?.at ?? now));
    const top = Math.max(this.lowestTop, ...this.#samples.map((sample) => sample.value ?? 0));
    const steps = this.#samples.map((sample, index) => {
      if (sample.value === null) return '';
      const before = this.#samples[index - 1];
      const point = `${(100 - (100 * (now - sample.at)) / spanMs).toFixed(2)} ${(100 - (100 * sample.value) / top).toFixed(2)}`;
      return before && before.value !== null && sample.at - before.at < GAP_MS ? `L${point}` : `M${point}h0`;
    });
    this.#line.setAttribute('d', steps.join(''));
    setText(this.#now, value === null ? ifNull : this.format(value));
    setText(this.#scale, `0 to ${this.format(top)}, over the last ${Math.round(spanMs / 1000)} s`);
  }
}
