import type { ByteString } from '../common/bytes.js';
import { ignore, MemcachedError } from '../common/errors.js';
import { gather, PartialFailure } from './commands/many.js';
import type { Connection } from './connection/connection.js';
import { Server } from './connection/server.js';
import type { UdpSender } from './connection/udp-sender.js';
import type { CacheConfig } from './options/cache.js';
import { checkedKeyBytes, type Key, keyBytes, sendableKey } from './placement/keys.js';
import { Placement, type PlacementRules, rulesOf } from './placement/placement.js';
import type { Command, ReplyTo } from './protocol/protocol.js';

/** A key as it is sent, and the connection that it travels on. */
export interface Route {
  key: ByteString;
  connection: Connection;
  server: Server;
}

/** As much of a route as a single command needs, which UDP has too. */
export interface CommandRoute {
  key: ByteString;
  connection: Pick<Connection, 'send' | 'submit'>;
}

/** Servers, with one entry for each that the placement counts, even if one is listed twice. */
interface Layout {
  placement: Placement;
  slots: Server[];
}

/** The servers, and which of them holds a key. Its routes and connections are TCP, whatever `udp` says. */
export class Cluster {
  servers: Server[] = [];
  readonly namespace: ByteString;
  readonly #onHealthChange: (server: Server, error?: MemcachedError) => void;
  /** With the servers as they are now. */
  rules: PlacementRules;
  #layout: Layout;
  /** For `failover`: the layout of the servers that are up. */
  #survivors: Layout | undefined;
  #closed = false;

  constructor(
    readonly config: CacheConfig,
    onHealthChange: (server: Server, error?: MemcachedError) => void = ignore,
  ) {
    this.namespace = keyBytes(config.namespace);
    this.#onHealthChange = (server, error) => {
      this.#survivors = undefined;
      onHealthChange(server, error);
    };
    this.rules = { ...rulesOf(config), servers: config.discovery === undefined ? config.servers : [] };
    this.#layout = this.#layOut(this.rules.servers);
  }

  /** The list, as it would be written in the config. */
  get list(): string[] {
    return this.#layout.placement.servers.map(({ name, weight }) =>
      weight > 1 ? `${name}/?${weight}` : name,
    );
  }

  /** Servers that stay keep their connections. The others finish what they have, and close. */
  setServers(list: readonly string[]): void {
    const before = this.servers;
    this.#layout = this.#layOut(list);
    this.rules = { ...this.rules, servers: list };
    this.#survivors = undefined;
    for (const server of before) if (!this.#layout.slots.includes(server)) void server.close();
  }

  /** Where the key belongs, whether or not that server is up. A `group` is hashed in the key's place. */
  locate(key: Key, group?: Key): { key: ByteString; server: Server } {
    const sendable = this.#sendable(key);
    return {
      key: this.namespace + sendable,
      server: pick(this.#layout, group === undefined ? sendable : checkedKeyBytes(group)),
    };
  }

  /** The server for a key as memcached stores it. Undefined if it is not in our namespace. */
  ownerOf(stored: ByteString): string | undefined {
    return stored.startsWith(this.namespace)
      ? pick(this.#layout, stored.slice(this.namespace.length)).name
      : undefined;
  }

  /** Throws a MemcachedError for a bad key, and for a server that is marked down. */
  route(key: Key, group?: Key): Route {
    const sendable = this.#sendable(key);
    return this.#routeTo(this.#inUse(group === undefined ? sendable : checkedKeyBytes(group)), sendable);
  }

  /** For a key that is kept on a server of the caller's choice. */
  routeTo(server: Server, key: Key): Route {
    return this.#routeTo(server, this.#sendable(key));
  }

  /** Where `route` would send the key now, which under `failover` need not be where it belongs. */
  serverInUse(key: Key): Server {
    return this.#inUse(this.#sendable(key));
  }

  connectionTo(server: Server, key?: ByteString): Connection {
    if (this.#closed) throw closed();
    return server.connection(key);
  }

  udpTo(server: Server, onLost: (error: MemcachedError) => void): UdpSender {
    if (this.#closed) throw closed();
    return server.udp(onLost);
  }

  /** Each server's reply, by its name. If only some fail, rejects with a PartialFailure that has the others. */
  async askAll<C extends Command>(
    command: C,
    via = (server: Server): CommandRoute['connection'] => this.connectionTo(server),
  ): Promise<Record<string, ReplyTo<C>>> {
    if (this.servers.length === 0) throw noServers();
    const byName = new Map(this.servers.map((server) => [server.name, server]));
    const replies = gather<string, ReplyTo<C>>(byName.keys(), (name, resolve, reject) =>
      via(byName.get(name) as Server).submit(command, resolve, reject),
    );
    return replies.then(Object.fromEntries, (error) => {
      throw error instanceof PartialFailure && error.results.size === 0 ? error.cause : error;
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.servers.map((server) => server.close()));
  }

  #inUse(hashed: ByteString): Server {
    const server = pick(this.#layout, hashed);
    const moves = this.config.failover && !server.up && this.servers.some(({ up }) => up);
    return moves ? pick(this.#surviving(), hashed) : server;
  }

  #routeTo(server: Server, sendable: ByteString): Route {
    const key = this.namespace + sendable;
    return { key, connection: this.connectionTo(server, key), server };
  }

  #sendable(key: Key): ByteString {
    return sendableKey(key, this.namespace.length, this.config.longKeys);
  }

  #layOut(servers: readonly string[]): Layout {
    const placement = new Placement({ ...this.config, servers });
    const known = new Map(this.servers.map((server) => [server.name, server]));
    const slots = placement.servers.map((address) => {
      const server = known.get(address.name) ?? new Server(address, this.config, this.#onHealthChange);
      known.set(address.name, server);
      return server;
    });
    this.servers = [...new Set(slots)];
    return { placement, slots };
  }

  #surviving(): Layout {
    const { slots } = this.#layout;
    this.#survivors ??= {
      placement: new Placement({ ...this.config, servers: this.list.filter((_, at) => slots[at]?.up) }),
      slots: slots.filter(({ up }) => up),
    };
    return this.#survivors;
  }
}

const closed = () => new MemcachedError('CONNECTION_FAILURE', 'the client is closed');
const noServers = () => new MemcachedError('NO_SERVERS', 'there are no servers');

function pick({ placement, slots }: Layout, hashed: ByteString): Server {
  const server = slots[placement.indexOf(hashed)];
  if (!server) throw noServers();
  return server;
}
