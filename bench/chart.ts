import { whole } from './report.js';

const [WIDTH, LABEL, BAR, ROW] = [720, 130, 500, 19];
const COLOURS = { mcdbridge: '#1a7f37', 'bare socket': '#d0d7de' };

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
        `<rect x="${LABEL}" y="${y - 12}" width="${width}" height="15" fill="${COLOURS[name] ?? '#6e7781'}"/>`,
        `<text x="${LABEL + width + 6}" y="${y}">${whole(rate)}</text>`,
      );
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 14}" font-family="sans-serif" font-size="13">
<title>Commands a second, by client</title>
<rect width="100%" height="100%" fill="#fff"/>
${shapes.join('\n')}
</svg>
`;
}
