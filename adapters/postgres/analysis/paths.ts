// Picks, for each table that a query reads, the way from one of its rows to the keys that the row can affect.
import type { Anchor, Join, Scan } from './scope.js';

/**
 * A row's own columns give some parameters, and the rows that it joins in `via` give more. A way leads only through
 * tables whose own way was settled before. So if the rows in between have changed too, that has cleared the key.
 */
export interface Path {
  scan: Scan;
  anchors: Anchor[];
  via?: { path: Path; joins: Join[] };
}

/** The anchors along a path, one for each parameter that it gives, in the order of the parameters. */
export function anchorsAlong({ anchors, via }: Path): Anchor[] {
  const further = via ? anchorsAlong(via.path) : [];
  return [
    ...anchors,
    ...further.filter(({ parameter }) => !anchors.some((own) => own.parameter === parameter)),
  ].sort((a, b) => a.parameter - b.parameter);
}

const guardsOf = ({ scan, via }: Path): number => scan.guards.length + (via ? guardsOf(via.path) : 0);
const lengthOf = ({ via }: Path): number => (via ? 1 + lengthOf(via.path) : 0);

const firstParameterOf = (path: Path) => anchorsAlong(path)[0]?.parameter ?? 0;

/**
 * The more parameters and guards, the fewer keys a change clears. Each join costs a query. A key starts with its widest
 * part, such as the tenant, so that table goes first, and those that change more often get their whole key through it.
 */
function betterFirst(a: Path, b: Path): number {
  return (
    anchorsAlong(b).length - anchorsAlong(a).length ||
    guardsOf(b) - guardsOf(a) ||
    lengthOf(a) - lengthOf(b) ||
    firstParameterOf(a) - firstParameterOf(b)
  );
}

/** One for each scan. A path that gives no parameter reaches every key. */
export function findPaths(scans: Scan[]): Path[] {
  const settled: Path[] = [];
  for (let left = scans; left.length > 0; ) {
    const best = left.flatMap((scan) => candidates(scan, settled)).sort(betterFirst)[0] as Path;
    settled.push(best);
    left = left.filter((scan) => scan !== best.scan);
  }
  return settled;
}

function candidates(scan: Scan, settled: Path[]): Path[] {
  const exactFirst = scan.anchors.toSorted(
    (a, b) =>
      Number(!b.expression) - Number(!a.expression) ||
      Number(b.likeness === 'exact') - Number(a.likeness === 'exact'),
  );
  const anchors = exactFirst.filter(
    (anchor, at) => exactFirst.findIndex(({ parameter }) => parameter === anchor.parameter) === at,
  );
  const joined = settled
    .map((path) => ({ path, joins: scan.joins.filter(({ other }) => other.scan === path.scan) }))
    .filter(({ joins }) => joins.length > 0);
  return [{ scan, anchors }, ...joined.map((via) => ({ scan, anchors, via }))];
}

export const stepsOf = (path: Path): Path[] => [path, ...(path.via ? stepsOf(path.via.path) : [])];
