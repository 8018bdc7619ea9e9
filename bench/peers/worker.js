// One client in a process of its own. It runs the loads that it is sent, and checks every reply.
import { bareSocket, clients } from './clients.js';

const { name, settings, servers } = JSON.parse(process.argv[2]);
const client = await clients[name]?.open(servers, settings);
let stored;

async function measure({ operation, inFlight, bytes, seconds }) {
  const value = 'x'.repeat(bytes);
  if (!client) return bareSocket(servers[0], { operation, inFlight, value }, seconds);
  // Each client reads what it has stored itself, under its own flags.
  const keys = Array.from({ length: bytes > 100 ? 10 : 1000 }, (_, at) => `${process.pid}:${bytes}:${at}`);
  if (stored !== bytes) for (const key of keys) await client.set(key, value);
  stored = bytes;
  const hundred = keys.slice(0, 100);
  const [send, isRight] = {
    get: [(key) => client.get(key), (reply) => reply?.length === bytes],
    getBuffer: [(key) => client.getBuffer(key), (reply) => reply?.length === bytes],
    set: [(key) => client.set(key, value), Boolean],
    getMany: [() => client.getMany(hundred), (hits) => hits === 100],
  }[operation];

  const latencies = [];
  const cpuBefore = process.cpuUsage();
  const started = performance.now();
  let [count, running] = [0, true];
  setTimeout(() => (running = false), seconds * 1000);
  async function loop() {
    while (running) {
      // Reading the clock for every command would slow the fastest most.
      const sentAt = ++count % 13 === 0 ? performance.now() : 0;
      if (!isRight(await send(keys[count % keys.length]))) throw new Error(`${name} gave a wrong reply`);
      if (sentAt) latencies.push(performance.now() - sentAt);
    }
  }
  await Promise.all(Array.from({ length: inFlight }, loop));
  const rate = (count * 1000) / (performance.now() - started);
  const { user, system } = process.cpuUsage(cpuBefore);
  return {
    rate,
    cpuEach: (user + system) / count,
    p99: latencies.sort((a, b) => a - b)[Math.floor(latencies.length * 0.99)],
  };
}

process.on('message', async (load) => process.send(await measure(load)));
process.send('ready');
