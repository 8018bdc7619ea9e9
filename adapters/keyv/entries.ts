// Not every server lists its keys, so `clear` cannot look for a namespace's entries. Instead each entry is stored
// with a random token, and counts only while memcached still holds that token. `clear` deletes the tokens.
import { createHash, randomBytes } from 'node:crypto';
import type { Client } from '../../src/client/client.js';
import { OWN_KEYS } from '../../src/client/placement/keys.js';

/** A namespace has many tokens, each on the server of its entries, so that no server is needed for all of them. */
const TOKENS = 256;
const HEADER = /^([\w-]+) (\S+) /;

/** The names in memcached of an entry and of its token. */
export interface Place {
  name: string;
  tokenName: string;
}

// A digest, since Keyv's keys may be empty, of any length, or hold spaces.
const digest = (...parts: unknown[]) => createHash('sha256').update(JSON.stringify(parts)).digest();

/** The entries of one namespace, as memcached holds them. */
export class Entries {
  readonly #client: Client;
  readonly #prefix: string;

  constructor(
    client: Client,
    readonly namespace: string | undefined,
  ) {
    this.#client = client;
    this.#prefix = `${OWN_KEYS}keyv:${digest(namespace).toString('base64url', 0, 12)}:`;
  }

  placeOf(key: string): Place {
    const hash = digest(key);
    return {
      name: this.#prefix + hash.toString('base64url'),
      tokenName: this.#prefix + (hash.readUInt8(0) % TOKENS),
    };
  }

  async read({ name, tokenName }: Place): Promise<string | undefined> {
    const [stored = '', current] = await Promise.all([
      this.#client.get(name, { group: tokenName }),
      this.#client.get(tokenName),
    ]);
    const [header, token, expiresAt] = HEADER.exec(stored) ?? [];
    const isLive = header && token === current && Date.now() <= Number(expiresAt);
    return isLive ? stored.slice(header.length) : undefined;
  }

  /** `expiresAt` is in milliseconds since 1970, or Infinity. */
  async write({ name, tokenName }: Place, value: string, expiresAt: number): Promise<boolean> {
    const token = await this.#token(tokenName);
    // memcached counts whole seconds, and may drop an item up to one early.
    const ttl = Math.max(0, expiresAt - Date.now()) / 1000 + 1;
    return this.#client.set(name, `${token} ${expiresAt} ${value}`, {
      group: tokenName,
      mode: 'overwrite',
      ttl,
    });
  }

  /** False if there was no entry, or only one that had been cleared or had expired. */
  async delete(place: Place): Promise<boolean> {
    const [value, deleted] = await Promise.all([
      this.read(place),
      this.#client.delete(place.name, { group: place.tokenName }),
    ]);
    return deleted && value !== undefined;
  }

  async clear(): Promise<void> {
    await this.#client.deleteMany(Array.from({ length: TOKENS }, (_, at) => this.#prefix + at));
  }

  async #token(name: string): Promise<string> {
    const current = await this.#client.get(name);
    if (current !== undefined) return current;
    const fresh = randomBytes(12).toString('base64url');
    if (await this.#client.add(name, fresh, { ttl: 0 })) return fresh;
    // If the winner's token is gone already, a clear has overtaken this write, which `fresh` then leaves unreadable.
    return (await this.#client.get(name)) ?? fresh;
  }
}
