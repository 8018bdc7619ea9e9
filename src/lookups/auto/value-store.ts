import { randomBytes } from 'node:crypto';
import type { Route } from '../../client/cluster.js';
import { add, release } from '../../client/commands/operations.js';
import type { Server } from '../../client/connection/server.js';
import { readThrough } from '../../client/fetch/read-through.js';
import type { Router } from '../../client/router.js';
import { type ByteString, toBuffer } from '../../common/bytes.js';
import { ignore, MemcachedError } from '../../common/errors.js';
import { fillKey, type KeyTemplate } from '../../common/key-template.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { generationNames, tagName, valueName } from '../../formats/stored-names.js';
import type { Trust } from '../../trust/trust.js';
import type { LoadedValue, Loader } from '../source/loader.js';
import { FAILED, type Found, type GatheredReads } from './gathered-reads.js';

/** Ends the tokens before a value. */
const SEPARATOR = '|';

/** A caller can make a tag for any text, so tags must end. The values behind one then miss once. */
const MAX_TAG_SECONDS = 24 * 3600;

/** What one key holds. The two letters that it is stored with are part of the stored format. */
export interface Entry {
  value: Buffer | undefined;
  /** For a prefix: whether the table has longer ones under it. */
  hasLonger: boolean;
}

export type LoadedEntry = Omit<LoadedValue, 'value'> & Entry;

/** A miss where nothing is in the way: the key is empty, and its tokens are there. This is the header to store with. */
export type Vacancy = string;

/** Any other miss is undefined. `FAILED` stands for a server that is down or in doubt. */
export type Cached = Entry | Vacancy | undefined | typeof FAILED;

export const isEntry = (cached: Cached): cached is Entry => typeof cached === 'object';

export interface StoreParts {
  router: Router;
  trust: Trust;
  reads: GatheredReads;
  /** How long to wait for another's load. */
  waitMs: number;
  onLost(error: Error): void;
}

/** The values of one lookup with `watch: auto`, in memcached. */
export class ValueStore {
  readonly #parts: StoreParts;
  readonly #pattern: KeyTemplate;
  readonly #tagExpiry: number;
  readonly #generations = new WeakMap<Server, string>();
  #placedBy: unknown;
  #placedFor = '';

  constructor(parts: StoreParts, pattern: KeyTemplate, longestTtl: number) {
    this.#tagExpiry = Math.min(2 * longestTtl, MAX_TAG_SECONDS);
    this.#parts = parts;
    this.#pattern = pattern;
  }

  /** Gives `use` what each set of parameters has cached, after one round trip. */
  read<T>(plan: ReaderPlan, each: string[][], use: (entries: Cached[]) => T | Promise<T>): Promise<T> {
    const routes: (Route | undefined)[] = [];
    for (const parameters of each) this.#addRoutes(routes, plan, parameters);
    const stride = routes.length / each.length;
    return this.#parts.reads.read(routes, (found) => {
      const entries: Cached[] = [];
      for (let at = 0; at < found.length; at += stride) {
        const stored = found[at];
        const header = headerOf(plan, found, at + 1, at + stride);
        if (stored === undefined) entries.push(header === FAILED ? undefined : header);
        else if (stored === FAILED) entries.push(stored);
        else entries.push(typeof header === 'string' ? decode(stored, header) : header);
      }
      return use(entries);
    });
  }

  /** Loads under a lease, unless someone else does. Rejects only if the load does. */
  async fill(
    plan: ReaderPlan,
    parameters: string[],
    load: () => Promise<LoadedEntry>,
    inTime: Loader['inTime'],
    vacancy?: Vacancy,
  ): Promise<Entry> {
    const { router, trust, waitMs, onLost } = this.#parts;
    const header = vacancy ?? (await this.#prepareToFill(plan, parameters));
    if (header === undefined) return inTime(load());
    const name = valueName(plan.id, fillKey(this.#pattern, parameters));
    const entry = await readThrough<Entry | undefined>({
      route: () => router.route(name),
      justMissed: true,
      cached: (item) => item && decode(item.value.toString('latin1'), header),
      async load() {
        const admitted = trust.isCurrent;
        const result = await load();
        const { expiry } = result;
        return {
          result,
          payload:
            admitted && expiry !== undefined
              ? { value: encode(result, header), flags: 0, expiry }
              : undefined,
        };
      },
      inTime,
      waitMs,
      onLost,
      onOutage: ignore,
    });
    return entry ?? inTime(load());
  }

  #prepareToFill(plan: ReaderPlan, parameters: string[]): Promise<string | undefined> {
    const routes: (Route | undefined)[] = [];
    this.#addRoutes(routes, plan, parameters);
    return prepareToFill(plan, routes, this.#tagExpiry).catch(ignore);
  }

  /** Counts a read for the server that holds the key, as the client does for its own. */
  count({ id }: ReaderPlan, key: string, outcome: 'hits' | 'misses'): void {
    const { router } = this.#parts;
    const server = router.servers.length === 1 ? router.servers[0] : router.serverInUse(valueName(id, key));
    if (server) server.counters[outcome]++;
  }

  /** The value, its generation, and then its tags. */
  #addRoutes(routes: (Route | undefined)[], { id, tags }: ReaderPlan, parameters: string[]): void {
    const key = fillKey(this.#pattern, parameters);
    const route = this.#route(key, valueName(id, key));
    // The prefixes of a number often lie on one server, and then share its generation.
    const previous = routes.at(-1 - tags.length);
    const generation =
      route && previous?.server === route.server
        ? previous
        : route && this.#route(key, this.#generationOn(id, route.server));
    routes.push(route, generation);
    for (const tag of tags) {
      const texts = tag.map(({ parameter }) => parameters[parameter] ?? '');
      routes.push(this.#route(key, tagName(id, tag, texts)));
    }
  }

  #route(key: string, name: string): Route | undefined {
    const { router, trust } = this.#parts;
    try {
      const route = router.route(name);
      return trust.bypassesAutoValue(key, route.server.name) ? undefined : route;
    } catch (error) {
      if (error instanceof MemcachedError) return undefined;
      throw error;
    }
  }

  #generationOn(id: string, server: Server): string {
    const { router } = this.#parts;
    const known =
      this.#placedBy === router.rules && this.#placedFor === id ? this.#generations.get(server) : undefined;
    if (known) return known;
    [this.#placedBy, this.#placedFor] = [router.rules, id];
    const names = generationNames(id);
    for (const each of router.servers)
      this.#generations.set(
        each,
        names.find((name) => router.locate(name).server === each) ?? (names[0] as string),
      );
    return this.#generations.get(server) ?? (names[0] as string);
  }
}

/** Makes the tokens that are missing, and removes a value from behind older ones. Returns the header to store with. */
async function prepareToFill(
  plan: ReaderPlan,
  routes: (Route | undefined)[],
  tagExpiry: number,
): Promise<string | undefined> {
  const [valueRoute, ...tokenRoutes] = routes;
  if (!valueRoute || !tokenRoutes.every((route) => route !== undefined)) return undefined;
  const [old, ...tokens] = await Promise.all([
    readUncounted(valueRoute),
    ...tokenRoutes.map((route, at) => ensureToken(route, at === 0 ? 0 : tagExpiry)),
  ]);
  const header = headerOf(plan, tokens, 0, tokens.length);
  if (typeof header !== 'string') return undefined;
  // A lease is empty, and is left to its holder.
  if (old?.value.length && !old.value.toString('latin1', 0, header.length).startsWith(header))
    await release(valueRoute, old.cas);
  return header;
}

const readUncounted = ({ key, connection }: Route) => connection.send({ verb: 'read', key, uncounted: true });

async function ensureToken(route: Route, expiry: number): Promise<string | undefined> {
  const token = await readUncounted(route);
  if (token) return token.value.toString('latin1');
  await add(route, { value: randomBytes(9).toString('base64url'), flags: 0, expiry });
  return (await readUncounted(route))?.value.toString('latin1');
}

function headerOf({ epoch }: ReaderPlan, tokens: Found[], from: number, to: number): Found {
  let header = epoch;
  for (let at = from; at < to; at++) {
    const token = tokens[at];
    if (typeof token !== 'string') return token;
    header += token;
  }
  return header + SEPARATOR;
}

function encode({ value, hasLonger }: Entry, header: string): ByteString {
  const letters = `${hasLonger ? 'L' : '-'}${value ? 'V' : '-'}`;
  return header + letters + (value?.toString('latin1') ?? '');
}

function decode(stored: ByteString, header: string): Entry | undefined {
  const at = header.length;
  // Several times quicker than startsWith.
  if (stored.slice(0, at) !== header) return undefined;
  return {
    hasLonger: stored[at] === 'L',
    value: stored[at + 1] === 'V' ? toBuffer(stored, at + 2) : undefined,
  };
}
