import { connect, type Socket } from 'node:net';
import { fakeServer } from './proxy.js';

/** Bytes as Latin-1, on the nth connection. `afterMs` is how long the server held a reply, if it was long. */
export type Step = { on: number; sent?: string; got?: string; afterMs?: number };

const LONG_MS = 100;

/** A proxy to a real server on loopback, which notes what passes. */
export async function record(port: number) {
  const steps: Step[] = [];
  let connections = 0;
  let lastAt = performance.now();
  const server = await fakeServer((client) => {
    const on = connections++;
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    const note = (way: 'sent' | 'got') => (chunk: Buffer) => {
      const afterMs = Math.round(performance.now() - lastAt);
      lastAt = performance.now();
      const last = steps.at(-1);
      if (last?.on === on && last[way]) last[way] += chunk.toString('latin1');
      else
        steps.push({
          on,
          [way]: chunk.toString('latin1'),
          ...(way === 'got' && afterMs > LONG_MS && { afterMs }),
        });
    };
    client.on('data', note('sent')).pipe(upstream).on('data', note('got')).pipe(client);
    client.on('close', () => upstream.destroy());
  });
  return { ...server, steps, heard: (text: string) => steps.some(({ sent }) => sent?.includes(text)) };
}

/** Plays the server's part, in order. `steps` are those played, and end with the first request that differs. */
export async function replay(recorded: Step[]) {
  const steps: Step[] = [];
  const peers: { socket: Socket; unread: string }[] = [];
  let holding = false;
  const advance = () => {
    while (!holding && steps.length < recorded.length) {
      const step = recorded[steps.length];
      const peer = peers[step.on];
      if (step.got) {
        const reply = () => {
          holding = false;
          peer.socket.write(step.got, 'latin1');
          steps.push(step);
        };
        holding = step.afterMs !== undefined;
        if (!holding) reply();
        else
          setTimeout(() => {
            reply();
            advance();
          }, step.afterMs);
      } else if (!peer || (peer.unread !== step.sent && step.sent.startsWith(peer.unread))) return;
      else {
        holding = !peer.unread.startsWith(step.sent);
        steps.push(holding ? { on: step.on, sent: peer.unread } : step);
        peer.unread = peer.unread.slice(step.sent.length);
      }
    }
  };
  const server = await fakeServer((socket) => {
    const peer = { socket, unread: '' };
    peers.push(peer);
    socket.on('data', (chunk) => {
      peer.unread += chunk.toString('latin1');
      advance();
    });
  });
  return { ...server, steps, heard: (text: string) => steps.some(({ sent }) => sent?.includes(text)) };
}
