import { isUtf8 } from 'node:buffer';
import type { Client } from '../client/client.js';
import { toExpiry } from '../client/commands/expiry.js';
import { absence, type Loaded, readThrough } from '../client/fetch/read-through.js';
import { routerOf } from '../client/router.js';
import { ignore, isServerFault, messageOf } from '../common/errors.js';
import { type KeyTemplate, matchKey, parseKeyPattern } from '../common/key-template.js';
import { type Logger, processWarnings } from '../common/log.js';
import type { Lookup, Watch } from '../config/schema.js';
import type { Auditor } from '../trust/audit.js';
import { Trust } from '../trust/trust.js';

export interface QueryResult {
  /** Undefined for no row. */
  value: string | undefined;
  /** False if a trigger would format the key otherwise (`007` for the number 7), and so would never clear it. */
  cacheable: boolean;
}

/** Where lookups get their rows. */
export interface LookupSource extends Auditor {
  readonly timeoutMs: number;
  /** Settles within `timeoutMs`. */
  query(sql: string, parameters: string[]): Promise<QueryResult>;
}

export interface LookupMatch {
  key: string;
  lookup: Lookup;
  parameters: string[];
}

export interface LookupsOptions {
  /** Told when the cache is passed over, and why. Left out, that is a process warning. */
  log?: Logger;
  /** With these, their keys are covered too, where no lookup owns them. */
  watch?: Watch[];
}

/** A lookup's query failed or timed out. */
export class LookupError extends Error {
  override name = 'LookupError';
}

/** Keys whose values come from a query. The first lookup that fits a key owns it. */
export class Lookups {
  /** Whether the cache may be read, and if not, why. */
  readonly trust: Trust;
  readonly #patterns: { lookup: Lookup; pattern: KeyTemplate }[];

  constructor(
    readonly client: Client,
    readonly source: LookupSource,
    lookups: Lookup[],
    { log = processWarnings, watch }: LookupsOptions = {},
  ) {
    this.trust = new Trust(routerOf(client), source, { lookups, watch }, log);
    this.#patterns = lookups.map((lookup) => ({ lookup, pattern: parseKeyPattern(lookup.key) }));
  }

  match(given: string | Buffer): LookupMatch | undefined {
    // No row holds such text, so no query could find one.
    if (typeof given !== 'string' && !isUtf8(given)) return undefined;
    const key = given.toString();
    if (key.includes('\0')) return undefined;
    for (const { lookup, pattern } of this.#patterns) {
      const parameters = matchKey(pattern, key);
      if (parameters) return { key, lookup, parameters };
    }
    return undefined;
  }

  /** The value, from the cache or else from the query. Either may be down; if the query is needed and fails, rejects. */
  get(match: LookupMatch): Promise<Buffer | undefined> {
    return this.trust.admitsAll ? this.#readThrough(match) : this.#getInDoubt(match);
  }

  async #getInDoubt(match: LookupMatch): Promise<Buffer | undefined> {
    const admitted = await this.trust
      .admits(match.key)
      .catch((error) => (isServerFault(error) ? false : Promise.reject(error)));
    return admitted ? this.#readThrough(match) : (await this.#load(match)).result;
  }

  #readThrough(match: LookupMatch): Promise<Buffer | undefined> {
    return readThrough({
      route: () => routerOf(this.client).route(match.key),
      cached: (item) => item?.value,
      load: () => this.#load(match),
      waitMs: this.source.timeoutMs,
      onLost: (error) => this.client.emit('lost', error),
      onOutage: ignore,
    });
  }

  async #load({ key, lookup, parameters }: LookupMatch): Promise<Loaded<Buffer | undefined>> {
    const admitted = this.trust.admitsFilling(key);
    const { value, cacheable } = await this.source.query(lookup.query, parameters).catch((cause) => {
      throw new LookupError(`lookup ${lookup.key}: ${messageOf(cause)}`, { cause });
    });
    const { defaultTtl, flags } = this.client.config;
    const { ttl = defaultTtl, absentTtl = ttl } = lookup;
    const result = value === undefined ? undefined : Buffer.from(value);
    const payload = result ? { value: result, flags, expiry: toExpiry(ttl) } : absence(toExpiry(absentTtl));
    return { result, payload: cacheable && admitted ? payload : undefined };
  }
}
