import { whole } from './report.js';

const [WIDTH, LABEL, BAR, ROW] = [720, 130, 500, 19];
const COLOURS = { mcdbridge: '#1a7f37', 'bare socket': '#d0d7de' };
const colourOf = (name: string) => COLOURS[name] ?? '#6e7781';

/** Bars for each load, on a scale of its own. */
export function barChart(loads: [title: string, rates: Record<string, number>][]) {
  const shapes: string[] = [];
  let y = 0;
  for (const [title, rates] of loads) {
    y += ROW + 10;
    shapes.push(`<text x="10" y="${y}" font-weight="bold">${title}</text>`);
    for (const [name, rate] of Object.entries(rates)) {
      y += ROW;
      const width = Math.round((rate / Math.max(...Object.values(rates))) * BAR);
      shapes.push(
        `<text x="${LABEL - 8}" y="${y}" text-anchor="end">${name}</text>`,
        `<rect x="${LABEL}" y="${y - 12}" width="${width}" height="15" fill="${colourOf(name)}"/>`,
        `<text x="${LABEL + width + 6}" y="${y}">${whole(rate)}</text>`,
      );
    }
  }
  return svg('Commands a second, by client', y + 14, shapes);
}

/** A line for each contender, over evenly spaced `loads`. */
export function lineChart(title: string, loads: number[], lines: Record<string, number[]>) {
  const [left, top, bottom] = [40, 50, 230];
  const most = Math.max(...Object.values(lines).flat());
  const x = (at: number) => left + Math.round((at * (BAR + 40)) / (loads.length - 1));
  const y = (rate: number) => bottom - Math.round(((bottom - top) * rate) / most);
  const labels = loads.map(
    (load, at) => `<text x="${x(at)}" y="${bottom + 34}" text-anchor="middle">${whole(load)}</text>`,
  );
  const curves = Object.entries(lines).flatMap(([name, rates], order) => {
    const colour = colourOf(name);
    return [
      `<polyline points="${rates.map((rate, at) => `${x(at)},${y(rate)}`).join(' ')}" fill="none" stroke="${colour}" stroke-width="2"/>`,
      ...rates.map(
        (rate, at) =>
          `<text x="${x(at)}" y="${y(rate) + (order ? -8 : 16)}" text-anchor="middle" fill="${colour}">${whole(rate)}</text>`,
      ),
      `<text x="${x(loads.length - 1) + 20}" y="${y(rates.at(-1)) + 4}" fill="${colour}">${name}</text>`,
    ];
  });
  return svg(title, bottom + 46, [
    `<text x="10" y="20" font-weight="bold">${title}</text>`,
    ...labels,
    ...curves,
  ]);
}

const svg = (title: string, height: number, shapes: string[]) =>
  `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13">
<title>${title}</title>
<rect width="100%" height="100%" fill="#fff"/>
${shapes.join('\n')}
</svg>
`;
