// Has the database answer for all the prefixes under some stems, and stores that as pages.
import { toExpiry } from '../../client/commands/expiry.js';
import type { ByteString } from '../../common/bytes.js';
import { performance } from '../../common/timers.js';
import { dialledAfter } from '../../formats/deck-names.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import type { LoadedEntry, ValueStore } from '../auto/value-store.js';
import type { Loader } from '../source/loader.js';
import { MAX_PAGE_PREFIXES, type StemAnswer, type StemQuestion } from '../source/source.js';
import { BELOW, encodePage, FORK, LEAF, QUICK_FORK, UNCACHEABLE } from './page.js';
import type { Stem } from './stem.js';

/** A shorter stem shares no page with longer prefixes, so that a change clears only its close neighbours. */
const SHORTEST_SHARED_STEM = 4;
/** Each hit moves a whole page. */
const MAX_SHARED_BYTES = 16 * 1024;
/** A page with an expired answer is loaded again after as long as that has been expired, and at least this. */
const LEAST_RETRY_SECONDS = 2;

function questionFor({ text, depth, mustFork }: Stem, listsOthers: boolean): StemQuestion {
  return { stem: text, most: mustFork || depth < SHORTEST_SHARED_STEM ? 0 : MAX_PAGE_PREFIXES, listsOthers };
}

/** Empty if the answers are not to be cached, as for a tenant that is no value of its type. */
export async function loadPages(
  loader: Loader,
  plan: ReaderPlan,
  tenant: string[],
  questions: StemQuestion[],
): Promise<LoadedEntry[]> {
  const askedAt = performance.now();
  const { value, cacheable } = await loader.ask([...tenant, JSON.stringify(questions)], plan, 'pages');
  const answers: StemAnswer[] = cacheable && value ? JSON.parse(value) : [];
  return answers.map((answer, at) => pageOf(loader, plan, questions[at] as StemQuestion, answer, askedAt));
}

/**
 * Loads and stores the pages of some stems of one deck. A page is undefined if it was not stored: another was loading
 * it, it changed meanwhile, or memcached failed. Rejects if the query fails.
 */
export async function fillPages(
  store: ValueStore,
  loader: Loader,
  plan: ReaderPlan,
  stems: Stem[],
  listsOthers: boolean,
): Promise<(ByteString | undefined)[]> {
  // Which of its two pages a stem gets is known only after the query.
  const leases = await store.lease(
    plan,
    stems.flatMap(({ leaf, fork }) => [leaf, fork]),
  );
  const held = stems.filter((_, at) => leases[2 * at] && leases[2 * at + 1]);
  const pages = new Map<Stem, LoadedEntry>();
  const endLeases = () =>
    Promise.all(
      stems.map(async (stem, at) => {
        const page = pages.get(stem);
        const [own, other] = page?.body[0] === LEAF ? [2 * at, 2 * at + 1] : [2 * at + 1, 2 * at];
        const [isStored] = await Promise.all([leases[own]?.(page), leases[other]?.()]);
        return isStored ? page?.body : undefined;
      }),
    );
  const [first] = held;
  if (!first) return endLeases();
  const questions = held.map((stem) => questionFor(stem, listsOthers));
  const loaded = await loadPages(loader, plan, first.deck.tenant, questions).catch(async (error) => {
    await endLeases();
    throw error;
  });
  for (const [at, page] of loaded.entries()) pages.set(held[at] as Stem, page);
  return endLeases();
}

function pageOf(
  loader: Loader,
  plan: ReaderPlan,
  { stem }: StemQuestion,
  [isCrowded, others, rows]: StemAnswer,
  askedAt: number,
): LoadedEntry {
  const byPrefix = new Map(rows?.map((row) => [row[0], row]));
  const elapsed = (performance.now() - askedAt) / 1000;
  let seconds = Number.POSITIVE_INFINITY;

  /** A prefix with no value leaves its numbers to a shorter one, unless the query has seen that too. */
  function answerFor(number: string): ByteString {
    for (let length = number.length; length >= 0; length--) {
      const row = byPrefix.get(number.slice(0, length));
      if (!row) continue;
      const [, value, left] = row;
      const expiresIn = left === null ? undefined : Number(left);
      if (expiresIn !== undefined && expiresIn <= 0) {
        seconds = Math.min(seconds, loader.longestTtl, Math.max(-expiresIn, LEAST_RETRY_SECONDS));
        return UNCACHEABLE;
      }
      const life = loader.lifeOf(value !== null, expiresIn, elapsed, plan);
      if (life === undefined) return UNCACHEABLE;
      seconds = Math.min(seconds, life);
      if (value !== null) return `V${Buffer.from(value).toString('latin1')}`;
      if (plan.prefixes?.takesAll) break;
    }
    seconds = Math.min(seconds, loader.absentSeconds);
    return '-';
  }

  const entry = (body: ByteString) => ({ body, expiry: seconds > 0 ? toExpiry(seconds) : undefined });
  const own: [string, ByteString] = ['', answerFor(stem)];
  const longer = [...byPrefix.keys()].filter((prefix) => prefix.length > stem.length).sort();
  if (!isCrowded) {
    const leaf = encodePage(LEAF, [
      own,
      ...longer.map((prefix): typeof own => [prefix.slice(stem.length), answerFor(prefix)]),
    ]);
    if (longer.length === 0 || leaf.length <= MAX_SHARED_BYTES) return entry(leaf);
  }
  const next = isCrowded ? others : longer.map((prefix) => [...prefix.slice(stem.length)][0] ?? '');
  const branches = [...new Set(next)].filter((character) => !dialledAfter(stem).includes(character)).sort();
  return entry(
    encodePage(next ? FORK : QUICK_FORK, [own, ...branches.map((text): typeof own => [text, BELOW])]),
  );
}
