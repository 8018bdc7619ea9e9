import { randomBytes } from 'node:crypto';
import type { Route } from '../../client/cluster.js';
import { add, release, swap } from '../../client/commands/operations.js';
import type { Server } from '../../client/connection/server.js';
import { claim, keepAlive } from '../../client/fetch/lease.js';
import { readThrough } from '../../client/fetch/read-through.js';
import { LEASE_FLAGS } from '../../client/protocol/markers.js';
import type { Router } from '../../client/router.js';
import type { ByteString } from '../../common/bytes.js';
import { ignore, MemcachedError } from '../../common/errors.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { type Address, generationNames } from '../../formats/stored-names.js';
import type { Trust } from '../../trust/trust.js';
import type { Loader } from '../source/loader.js';
import { FAILED, type Found, type GatheredReads } from './gathered-reads.js';

/** Ends the tokens before an item's body. */
const SEPARATOR = '|';

export interface Entry {
  body: ByteString;
}

export interface LoadedEntry extends Entry {
  /** In memcached's terms. Undefined if it must not be cached. */
  expiry: number | undefined;
}

/** A miss where nothing is in the way: the key is empty, and its tokens are there. This is the header to store with. */
export type Vacancy = string;

/** Any other miss is undefined. `FAILED` stands for a server that is down or in doubt. */
export type Cached = Entry | Vacancy | undefined | typeof FAILED;

export const isEntry = (cached: Cached): cached is Entry => typeof cached === 'object';

/** Ends a lease, by storing the entry if there is one. True if that was stored. Never rejects. */
export type EndLease = (entry?: LoadedEntry) => Promise<boolean>;

export interface StoreParts {
  router: Router;
  trust: Trust;
  reads: GatheredReads;
  /** How long to wait for another's load. */
  waitMs: number;
  onLost(error: Error): void;
}

type Routes = (Route | undefined)[];

/** The items of one lookup with `watch: auto`, in memcached. */
export class ValueStore {
  readonly #parts: StoreParts;
  readonly #tagExpiry: number;
  readonly #generations = new WeakMap<Server, string>();
  #placedBy: unknown;
  #placedFor = '';

  constructor(parts: StoreParts, tagExpiry: number) {
    this.#parts = parts;
    this.#tagExpiry = tagExpiry;
  }

  /** Gives `use` what is cached at each address, after one round trip. */
  read<T>(plan: ReaderPlan, addresses: Address[], use: (entries: Cached[]) => T | Promise<T>): Promise<T> {
    const routes: Routes = [];
    for (const address of addresses) this.#addRoutes(routes, plan, address);
    return this.#parts.reads.read(routes, (found) => {
      const entries: Cached[] = [];
      let at = 0;
      for (const { tags } of addresses) {
        const stored = found[at];
        const header = headerOf(plan, found, at + 1, at + 2 + tags.length);
        if (stored === FAILED || header === FAILED) entries.push(FAILED);
        else entries.push(stored === undefined || header === undefined ? header : decode(stored, header));
        at += 2 + tags.length;
      }
      return use(entries);
    });
  }

  /** Loads under a lease, unless someone else does. Rejects only if the load does. */
  async fill(
    plan: ReaderPlan,
    address: Address,
    load: () => Promise<LoadedEntry>,
    inTime: Loader['inTime'],
    vacancy?: Vacancy,
  ): Promise<Entry> {
    const { router, trust, waitMs, onLost } = this.#parts;
    const header = vacancy ?? (await this.#makeRoom(plan, address).catch(ignore));
    if (header === undefined) return inTime(load());
    const entry = await readThrough<Entry | undefined>({
      route: () => router.route(address.name),
      justMissed: true,
      cached: (item) => item && decode(item.value.toString('latin1'), header),
      async load() {
        const admitted = trust.isCurrent;
        const result = await load();
        return { result, payload: admitted ? payloadOf(result, header) : undefined };
      },
      inTime,
      waitMs,
      onLost,
      onOutage: ignore,
    });
    return entry ?? inTime(load());
  }

  /** For one query that loads many items. It waits for nobody: an item that another is loading has no lease. */
  async lease(plan: ReaderPlan, addresses: Address[]): Promise<(EndLease | undefined)[]> {
    const { trust, onLost } = this.#parts;
    const each = addresses.map((address) => this.#addRoutes([], plan, address));
    const headers = await this.#headers(plan, each);
    return Promise.all(
      each.map(async ([route], at) => {
        const header = headers[at];
        if (!route || header === undefined || !trust.isCurrent) return undefined;
        const { won, item } = (await claim(route).catch(ignore)) ?? {};
        // An older item serves as a lease, since a delete voids its CAS token too.
        if (!item || (!won && item.flags === LEASE_FLAGS)) return undefined;
        const stopRenewing = won ? keepAlive(route, item.cas) : ignore;
        return async (entry?: LoadedEntry) => {
          stopRenewing();
          const payload = entry && payloadOf(entry, header);
          const outcome = payload && (await swap(route, item.cas, payload).catch(onLost));
          if (!outcome && won) await release(route, item.cas);
          return outcome === 'stored';
        };
      }),
    );
  }

  /** Changes with this token, and whenever a server loses the lookup's items. */
  async version(plan: ReaderPlan, key: string, token: string): Promise<string> {
    const names = this.#parts.router.servers.map((server) => this.#generationOn(plan.id, server));
    const routes = [token, ...names].map((name) => this.#route(key, name));
    const tokens = await Promise.all(routes.map((route) => route && ensureToken(route, 0).catch(ignore)));
    return [plan.epoch, ...tokens].join();
  }

  /** Counts a read for the server that holds the item, as the client does for its own. */
  count({ name }: Address, outcome: 'hits' | 'misses'): void {
    const { router } = this.#parts;
    const server = router.servers.length === 1 ? router.servers[0] : router.serverInUse(name);
    if (server) server.counters[outcome]++;
  }

  /** Removes a value from behind older tokens, and returns the header to store with. */
  async #makeRoom(plan: ReaderPlan, address: Address): Promise<string | undefined> {
    const routes = this.#addRoutes([], plan, address);
    const [route] = routes;
    if (!route) return undefined;
    const [old, [header]] = await Promise.all([readUncounted(route), this.#headers(plan, [routes])]);
    // A lease is empty, and is left to its holder. The caller's claim follows on the same connection, so need not wait.
    if (header && old?.value.length && !old.value.toString('latin1', 0, header.length).startsWith(header))
      void release(route, old.cas);
    return header;
  }

  /** For each item's routes. Makes the tokens that are missing. */
  #headers(plan: ReaderPlan, each: Routes[]): Promise<(string | undefined)[]> {
    const tokens = new Map<string, Promise<string | undefined>>();
    const tokenAt = (route: Route | undefined, at: number) => {
      if (route && !tokens.has(route.key))
        tokens.set(route.key, ensureToken(route, at === 0 ? 0 : this.#tagExpiry).catch(ignore));
      return route && tokens.get(route.key);
    };
    return Promise.all(
      each.map(async (routes) => {
        const found = await Promise.all(routes.slice(1).map(tokenAt));
        return headerOf(plan, found, 0, found.length) as string | undefined;
      }),
    );
  }

  /** The item, its generation, and then its tags. */
  #addRoutes(routes: Routes, { id }: ReaderPlan, { key, name, tags }: Address): Routes {
    const route = this.#route(key, name);
    routes.push(route, route && this.#route(key, this.#generationOn(id, route.server)));
    for (const tag of tags) routes.push(this.#route(key, tag));
    return routes;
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

const readUncounted = ({ key, connection }: Route) => connection.send({ verb: 'read', key, uncounted: true });

async function ensureToken(route: Route, expiry: number): Promise<string | undefined> {
  const token = await readUncounted(route);
  if (token) return token.value.toString('latin1');
  const value = randomBytes(9).toString('base64url');
  const isOurs = (await add(route, { value, flags: 0, expiry })) === 'stored';
  return isOurs ? value : (await readUncounted(route))?.value.toString('latin1');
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

function payloadOf({ body, expiry }: LoadedEntry, header: string) {
  return expiry === undefined ? undefined : { value: header + body, flags: 0, expiry };
}

function decode(stored: ByteString, header: string): Entry | undefined {
  // Several times quicker than startsWith.
  return stored.slice(0, header.length) === header ? { body: stored.slice(header.length) } : undefined;
}
