import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** A TCP server for faults that no real server can be made to show. */
export async function fakeServer(serve: (socket: Socket) => void, listenOn = { host: '127.0.0.1', port: 0 }) {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    serve(socket);
  });
  await once(server.listen(listenOn).unref(), 'listening');
  const { port } = server.address() as AddressInfo;
  const disconnect = () => {
    for (const socket of sockets) socket.destroy();
  };
  return {
    port,
    address: `${listenOn.host}:${port}`,
    disconnect,
    close() {
      server.close();
      disconnect();
    },
  };
}

/** The network between a client and a real server, with a hand on the cable. `intercept` may answer in its place. */
export async function startProxy(
  targetPort: number,
  { replyBytesPerMs = 0, listenOn = undefined, intercept = (_request: string): string | false => false } = {},
) {
  const open = new Set<{ silent: boolean }>();
  const upstreams = new Set<Socket>();
  let held: (() => void)[] | undefined;
  let holdFrom: RegExp | undefined;
  const server = await fakeServer((client) => {
    const state = { silent: false, holding: false };
    const upstream = connect({ port: targetPort, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    const pass = (action: () => void) =>
      state.silent ? undefined : held && state.holding ? held.push(action) : action();
    open.add(state);
    upstreams.add(upstream);
    client.on('data', (chunk) => {
      const answer = intercept(chunk.toString('latin1'));
      if (answer) return void client.write(answer);
      if (!held && holdFrom?.test(chunk.toString('latin1'))) [held, state.holding] = [[], true];
      pass(() => upstream.write(chunk));
    });
    upstream.on('data', (chunk) => pass(() => client.write(chunk)));
    if (replyBytesPerMs)
      upstream.on('data', ({ length }) =>
        setTimeout(upstream.pause().resume.bind(upstream), length / replyBytesPerMs),
      );
    client.on('close', () => pass(() => upstream.end()));
    upstream.on('close', () => pass(() => client.end()));
  }, listenOn);
  return {
    ...server,
    /** The open connections lose everything from now on, their closing too. New ones work. */
    silence() {
      for (const state of open) state.silent = true;
    },
    /** Delays the first connection to write a match, from that write until `release`. */
    holdFrom(pattern: RegExp) {
      holdFrom = pattern;
    },
    holding: () => held !== undefined,
    release() {
      const actions = held ?? [];
      held = holdFrom = undefined;
      for (const action of actions) action();
    },
    close() {
      server.close();
      for (const upstream of upstreams) upstream.destroy();
    },
  };
}
