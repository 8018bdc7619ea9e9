import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { within } from './deadline.js';
import { formatEndpoint } from './endpoint.js';
import { ignore, messageOf, SetupError } from './errors.js';
import { type Hold, Holdings, MAX_HELD_BYTES } from './holdings.js';
import { type Logger, silentLogger } from './log.js';
import { isLoopback, parseAllowList, parseListenAddress } from './peers.js';
import { readInTurns } from './turns.js';

export interface ListenOptions {
  /** `host:port`, or a bare port on loopback. */
  address: string;
  /** Addresses and ranges to admit. Without it, only loopback is. */
  allow?: readonly string[];
  /** How many connections may be open at once. Defaults to 4096. */
  maxConnections?: number;
  /** How many bytes of requests and replies may be kept for all peers together. Defaults to 256 MB. */
  maxHeldBytes?: number;
  /** A pino logger fits. Left out, nothing is logged. */
  log?: Logger;
}

/** Serves one peer's connection. */
export interface PeerHandler {
  /** For a handler that lasts: asks it to close the socket once the work in hand is done. Others are waited for. */
  finish?(): void;
  /** Set by a handler that lasts, but closes an idle socket itself. */
  readonly closesWhenIdle?: boolean;
}

/** A server that is accepting connections. */
export interface Listener {
  /** What was bound, with the real port if 0 was asked for. */
  readonly address: string;
  /** Changes who is admitted from now on. */
  admit(rules: Pick<ListenOptions, 'allow' | 'maxConnections'>): void;
  /** Stops accepting, gives open handlers `graceMs` to finish, then cuts them off. */
  close(graceMs?: number): Promise<void>;
}

const KEEPALIVE_MS = 30_000;
const DEFAULT_MAX_CONNECTIONS = 4096;

/** The front door that every adapter shares: who may come in, how many, with how much, and how they leave. */
export async function listen(
  name: string,
  options: ListenOptions,
  serve: (socket: Socket, hold: Hold) => PeerHandler,
): Promise<Listener> {
  const { log = silentLogger } = options;
  const handlers = new Map<Socket, PeerHandler>();
  const holdings = new Holdings(options.maxHeldBytes ?? MAX_HELD_BYTES, ({ remoteAddress: peer }, bytes) =>
    log.warn(
      { listener: name, peer, bytes },
      'cut off a peer, since the peers together hold too much memory',
    ),
  );
  let admits = isLoopback;

  const server = createServer({ noDelay: true }, (socket) => {
    // A reset is an ordinary way for a call to end. Handlers see it as a close.
    socket.on('error', ignore);
    const peer = socket.remoteAddress;
    if (peer === undefined || !admits(peer)) {
      if (peer) log.warn({ listener: name, peer }, 'refused a peer that "allow" does not list');
      socket.destroy();
      return;
    }
    socket.on('close', () => handlers.delete(socket));
    const handler = serve(socket, holdings.open(socket));
    handlers.set(socket, handler);
    // It finds the peers that have vanished. For one short action it would only cost system calls.
    if (handler.finish && !handler.closesWhenIdle) socket.setKeepAlive(true, KEEPALIVE_MS);
  });
  server.on('drop', () => {
    log.warn(
      { listener: name, limit: server.maxConnections },
      'refused a connection over limits.connections',
    );
  });

  const admit: Listener['admit'] = ({ allow, maxConnections = DEFAULT_MAX_CONNECTIONS }) => {
    admits = rememberingLast(allow ? parseAllowList(allow) : isLoopback);
    server.maxConnections = maxConnections;
  };
  admit(options);

  try {
    await once(server.listen({ ...parseListenAddress(options.address), backlog: 4096 }), 'listening');
  } catch (error) {
    throw new SetupError(`listen.${name}: cannot listen on ${options.address}: ${messageOf(error)}`);
  }
  server.on('error', (error) =>
    log.error({ listener: name, error: error.message }, 'cannot accept connections'),
  );

  const { address: host, port } = server.address() as AddressInfo;
  return {
    address: formatEndpoint({ host, port }),
    admit,
    async close(graceMs = 5000) {
      const closed = new Promise<void>((resolve) => server.close(() => resolve()));
      for (const handler of handlers.values()) handler.finish?.();
      await within(graceMs, closed, () => {
        for (const socket of handlers.keys()) socket.destroy();
      });
    },
  };
}

/** For a connection that carries one action, and may keep all that it receives until it closes. */
export function limitSession(socket: Socket, hold: Hold, maxBytes: number): void {
  let received = 0;
  socket.on('data', (chunk) => {
    received += chunk.length;
    if (received > maxBytes) socket.destroy(new Error(`the peer sent more than ${maxBytes} bytes`));
    hold(received);
    readInTurns(socket, chunk);
  });
}

/** A switch connects once for each action, and checking a range costs more than the rest of the accept. */
function rememberingLast(admits: (peer: string) => boolean): (peer: string) => boolean {
  let admitted: string | undefined;
  return (peer) => {
    if (peer !== admitted && admits(peer)) admitted = peer;
    return peer === admitted;
  };
}
