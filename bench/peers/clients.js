// Each client behind the same functions. A peer's `settings` are the candidates for its best.
import { connect } from 'node:net';
import { promisify } from 'node:util';

export const clients = {
  mcdbridge: {
    settings: [{}],
    async open(servers, { from = '../../dist/entries/client.mjs' }) {
      const client = (await import(from)).createClient({ servers });
      return {
        get: (key) => client.get(key),
        getBuffer: (key) => client.getBuffer(key),
        set: (key, value) => client.set(key, value),
        getMany: async (keys) => (await client.getMany(keys)).size,
      };
    },
  },

  memjs: {
    settings: [{ noDelay: false }, { noDelay: true }],
    async open(servers, { noDelay }) {
      const client = (await import('memjs')).default.Client.create(servers.join(), { timeout: 30 });
      await client.get('connect');
      for (const server of client.servers) server._socket?.setNoDelay(noDelay);
      const get = (key) => client.get(key).then(({ value }) => value);
      return {
        get,
        getBuffer: get,
        set: (key, value) => client.set(key, value, {}),
        getMany: async (keys) => (await Promise.all(keys.map(get))).filter(Boolean).length,
      };
    },
  },

  'memcache-client': {
    settings: [
      { maxConnections: 1, noDelay: false },
      { maxConnections: 1, noDelay: true },
      { maxConnections: 4, noDelay: true },
    ],
    async open([server], { maxConnections, noDelay }) {
      const { MemcacheClient } = await import('memcache-client');
      const client = new MemcacheClient({
        server: { server, maxConnections },
        noDelay,
        cmdTimeout: 30_000,
        lifetime: 3600,
      });
      return {
        get: (key) => client.get(key).then((item) => item?.value),
        set: (key, value) => client.set(key, value),
        getMany: async (keys) => Object.keys(await client.get(keys)).length,
      };
    },
  },

  memcached: {
    settings: [{ poolSize: 1 }, { poolSize: 10 }, { poolSize: 32 }],
    async open(servers, settings) {
      const client = new (await import('memcached')).default(servers, { ...settings, timeout: 30_000 });
      const [get, set, getMulti] = [client.get, client.set, client.getMulti].map((method) =>
        promisify(method).bind(client),
      );
      return {
        get,
        set: (key, value) => set(key, value, 0),
        getMany: async (keys) => Object.keys(await getMulti(keys)).length,
      };
    },
  },

  memcache: {
    settings: [{}],
    async open(nodes) {
      const client = new (await import('memcache')).Memcache({ nodes, timeout: 30_000 });
      await client.connect();
      return {
        get: (key) => client.get(key),
        set: (key, value) => client.set(key, value),
        getMany: async (keys) => (await client.gets(keys)).size,
      };
    },
  },
};

/** The limit: it sends prepared bytes, one write for each read, and counts the bytes that come back. */
export function bareSocket(server, { operation, inFlight, value }, seconds) {
  const [request, reply] =
    operation === 'get'
      ? ['mg key:0 v f\r\n', `VA ${value.length} f0\r\n${value}\r\n`]
      : [`ms key:0 ${value.length}\r\n${value}\r\n`, 'HD\r\n'];
  const requests = Buffer.from(request.repeat(inFlight));
  const [host, port] = server.split(':');
  return new Promise((resolve) => {
    const started = performance.now();
    let [received, done] = [0, 0];
    const callback = (size) => {
      received += size;
      const replies = Math.floor(received / reply.length) - done;
      done += replies;
      const elapsed = (performance.now() - started) / 1000;
      if (elapsed > seconds) socket.destroy().on('close', () => resolve({ rate: done / elapsed }));
      else if (replies > 0) socket.write(requests.subarray(0, replies * request.length));
    };
    const socket = connect({ host, port, noDelay: true, onread: { buffer: Buffer.alloc(65_536), callback } });
    socket.write(requests);
  });
}
