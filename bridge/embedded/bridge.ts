import type { Client } from '../../src/client/client.js';
import type { Key } from '../../src/client/placement/keys.js';
import { MemcachedError } from '../../src/common/errors.js';
import { parseJson } from '../../src/common/json.js';
import { readValue } from '../../src/lookups/reads/services.js';
import type { BridgeCore } from '../core/core.js';

/** mcdbridge inside a program. `openBridge` makes one. */
export class Bridge {
  /** The memcached client, which runs no lookup. It is the same object until `close`, which closes it. */
  readonly client: Client;
  readonly #core: BridgeCore;
  readonly #inFlight = new Set<Promise<unknown>>();
  #closing: Promise<void> | undefined;

  constructor(core: BridgeCore, client: Client) {
    this.#core = core;
    this.client = client;
  }

  /**
   * The key's value as text: from the cache, or else from its lookup's query. Undefined for no row. A key that no
   * lookup owns is only read from the cache.
   * @example await bridge.get('did:100'); // 'PJSIP/alice'
   */
  async get(key: Key): Promise<string | undefined> {
    return (await this.#whileOpen(() => readValue(this.#core, key)))?.toString();
  }

  /**
   * What `get` gives, parsed. A query with several columns gives JSON. `T` is not checked against the value.
   * A number that would lose digits, such as 9007199254740993, is given as a string.
   * @example const user = await bridge.getJson<{ name: string; team: string }>('user:42');
   */
  async getJson<T = unknown>(key: Key): Promise<T | undefined> {
    const text = await this.get(key);
    try {
      return text === undefined ? undefined : (parseJson(text) as T);
    } catch (cause) {
      const reason = `the value of ${JSON.stringify(key.toString())} is not JSON; read it with get()`;
      throw new MemcachedError('PARSE_ERROR', reason, { cause });
    }
  }

  /**
   * True once all that was committed before this call has been delivered, and false if `timeoutMs` passes first.
   * @example
   * await db.query('update users set name = $1', ['Ann']);
   * await bridge.settled();
   */
  settled(timeoutMs = 5000): Promise<boolean> {
    return this.#whileOpen(async () => this.#core.source?.settled(timeoutMs) ?? true);
  }

  /** Lets the calls in flight finish, and then ends every connection and timer. It may be called again. */
  close(): Promise<void> {
    this.#closing ??= Promise.allSettled(this.#inFlight).then(() => this.#core.stop());
    return this.#closing;
  }

  async #whileOpen<T>(start: () => Promise<T>): Promise<T> {
    if (this.#closing) throw new Error('the bridge is closed');
    const call = start();
    this.#inFlight.add(call);
    try {
      return await call;
    } finally {
      this.#inFlight.delete(call);
    }
  }
}
