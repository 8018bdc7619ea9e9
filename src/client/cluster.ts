import { MemcachedError } from '../common/errors.js';
import type { ByteString } from '../common/write-buffer.js';
import type { CacheConfig } from '../config/cache.js';
import { parseServer } from '../placement/address.js';
import { hashes } from '../placement/hashes.js';
import { type Key, keyBytes, sendableKey } from '../placement/keys.js';
import type { Command, ReplyTo } from '../protocol/protocol.js';
import type { Connection } from './connection.js';
import { Server } from './server.js';

/** A key as it is sent, and the connection that it travels on. */
export interface Route {
  key: ByteString;
  connection: Connection;
}

/** The servers, and which of them holds a key. */
export class Cluster {
  readonly servers: Server[];
  readonly #namespace: ByteString;
  #closed = false;

  constructor(
    readonly config: CacheConfig,
    onHealthChange: (server: Server, error?: MemcachedError) => void,
  ) {
    this.#namespace = keyBytes(config.namespace);
    this.servers = config.servers.map((text) => new Server(parseServer(text), config, onHealthChange));
  }

  locate(key: Key): { key: ByteString; server: Server } {
    const sendable = sendableKey(key, this.#namespace.length, this.config.longKeys);
    const { servers } = this;
    const server = servers[servers.length === 1 ? 0 : hashes.default(sendable) % servers.length] as Server;
    return { key: this.#namespace + sendable, server };
  }

  /** Throws a MemcachedError for a bad key, and for a server that is marked down. */
  route(key: Key): Route {
    const located = this.locate(key);
    return { key: located.key, connection: this.connectionTo(located.server, located.key) };
  }

  connectionTo(server: Server, key?: ByteString): Connection {
    if (this.#closed) throw new MemcachedError('CONNECTION_FAILURE', 'the client is closed');
    return server.connection(key);
  }

  /** Each server's reply, by its name. */
  async askAll<C extends Command>(command: C): Promise<Record<string, ReplyTo<C>>> {
    const replies = this.servers.map(async (server) => [
      server.name,
      await this.connectionTo(server).send(command),
    ]);
    return Object.fromEntries(await Promise.all(replies));
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.servers.map((server) => server.close()));
  }
}
