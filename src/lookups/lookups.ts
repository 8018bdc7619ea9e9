import { isUtf8 } from 'node:buffer';
import type { Client } from '../client/client.js';
import { toExpiry } from '../client/expiry.js';
import { absence, type Loaded, readThrough } from '../client/read-through.js';
import { ignore } from '../common/deadline.js';
import { messageOf } from '../common/errors.js';
import type { Lookup } from '../config/schema.js';
import { type KeyTemplate, matchKey, parseKeyPattern } from './key-template.js';

export interface QueryResult {
  /** Undefined for no row. */
  value: string | undefined;
  /** False if a trigger would spell the key otherwise (`007` for the number 7), and so would never clear it. */
  cacheable: boolean;
}

/** Where lookups get their rows. */
export interface LookupSource {
  readonly timeoutMs: number;
  /** Settles within `timeoutMs`. */
  query(sql: string, parameters: string[]): Promise<QueryResult>;
}

export interface LookupMatch {
  key: string;
  lookup: Lookup;
  parameters: string[];
}

/** A lookup's query failed or timed out. */
export class LookupError extends Error {
  override name = 'LookupError';
}

/** Keys whose values come from a query. The first lookup that fits a key owns it. */
export class Lookups {
  readonly #patterns: { lookup: Lookup; pattern: KeyTemplate }[];

  constructor(
    readonly client: Client,
    readonly source: LookupSource,
    lookups: Lookup[],
  ) {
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
    return readThrough({
      route: () => this.client.cluster.route(match.key),
      cached: (item) => item?.value,
      load: () => this.#load(match),
      waitMs: this.source.timeoutMs,
      onLost: (error) => this.client.emit('lost', error),
      onOutage: ignore,
    });
  }

  async #load({ lookup, parameters }: LookupMatch): Promise<Loaded<Buffer | undefined>> {
    const { value, cacheable } = await this.source.query(lookup.query, parameters).catch((cause) => {
      throw new LookupError(`lookup ${lookup.key}: ${messageOf(cause)}`, { cause });
    });
    const { defaultTtl, flags } = this.client.config;
    const { ttl = defaultTtl, absentTtl = ttl } = lookup;
    const result = value === undefined ? undefined : Buffer.from(value);
    const payload = result ? { value: result, flags, expiry: toExpiry(ttl) } : absence(toExpiry(absentTtl));
    return { result, payload: cacheable ? payload : undefined };
  }
}
