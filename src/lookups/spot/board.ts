// The items in memcached through which processes share their spot checks.
import { EXPIRED } from '../../client/commands/expiry.js';
import { swap } from '../../client/commands/operations.js';
import type { Server } from '../../client/connection/server.js';
import { md5 } from '../../client/placement/hashes.js';
import { keyBytes, OWN_KEYS } from '../../client/placement/keys.js';
import type { StoreMode } from '../../client/protocol/protocol.js';
import type { Router } from '../../client/router.js';

const LIST_SECONDS = 30;

type Topic = 'keys' | 'results' | 'turn' | 'daemon';

export class Board {
  readonly #prefix: string;

  /** Those who give the same `circle` share the items. */
  constructor(
    readonly router: Router,
    readonly server: Server,
    circle: unknown,
  ) {
    this.#prefix = `${OWN_KEYS}spot:${md5(keyBytes(JSON.stringify(circle))).toString('hex')}:`;
  }

  /** False if someone has done so in the last `seconds`. */
  claim(topic: Topic, seconds: number): Promise<boolean> {
    return this.#store('add', topic, '', seconds);
  }

  mark(topic: Topic, seconds: number): Promise<boolean> {
    return this.#store('set', topic, '', seconds);
  }

  async has(topic: Topic): Promise<boolean> {
    return (await this.#read(topic)) !== undefined;
  }

  /** Adds to a list, unless that has reached memcached's item size. */
  async post(topic: Topic, entries: unknown[]): Promise<void> {
    if (entries.length === 0) return;
    const lines = entries.map((entry) => `${JSON.stringify(entry)}\n`).join('');
    if (!(await this.#store('add', topic, lines, LIST_SECONDS))) await this.#store('append', topic, lines, 0);
  }

  /** Empties a list. No two callers get the same entry. */
  async take<T>(topic: Topic, isValid: (entry: unknown) => entry is T): Promise<T[]> {
    for (let tries = 0; tries < 3; tries++) {
      const item = await this.#read(topic);
      if (!item) break;
      const outcome = await swap(this.#route(topic), item.cas, { value: '', flags: 0, expiry: EXPIRED });
      if (outcome === 'stored') return item.value.toString().split('\n').map(parse).filter(isValid);
    }
    return [];
  }

  #route(topic: Topic) {
    return this.router.routeTo(this.server, this.#prefix + topic);
  }

  #read(topic: Topic) {
    const { key, connection } = this.#route(topic);
    return connection.send({ verb: 'read', key, uncounted: true });
  }

  async #store(mode: StoreMode, topic: Topic, text: string, expiry: number): Promise<boolean> {
    const { key, connection } = this.#route(topic);
    const value = keyBytes(text);
    return (await connection.send({ verb: 'store', mode, key, value, flags: 0, expiry })) === 'stored';
  }
}

function parse(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}
