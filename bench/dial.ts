// Calls to a Kamailio that answers each with its route.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { within } from '../src/common/deadline.js';
import type { Deck } from './deck.js';
import { percentile } from './report.js';

export const IN_FLIGHT = 32;
const LOST_AFTER_MS = 20_000;

export function forTime(forMs: number, nextRange: () => string) {
  const endAt = performance.now() + forMs;
  return () => (performance.now() < endAt ? nextRange() : undefined);
}

/** Keeps calls in flight until there is no next range. Throws if one is lost, or gets any route but the right one. */
export async function dial(
  port: number,
  deck: Pick<Deck, 'newNumber' | 'routeOf'>,
  nextRange: () => string | undefined,
) {
  const phone = createSocket('udp4');
  await once(phone.bind(0, '127.0.0.1'), 'listening');
  const via = `SIP/2.0/UDP 127.0.0.1:${phone.address().port}`;
  const sentAt = new Map<string, number>();
  const waits: number[] = [];
  const call = () => {
    const range = nextRange();
    if (!range) return;
    const number = deck.newNumber(range);
    sentAt.set(number, performance.now());
    const invite = `INVITE sip:${number}@127.0.0.1 SIP/2.0\r\nVia: ${via};branch=z9hG4bK${number}\r\nFrom: <sip:caller@127.0.0.1>;tag=1\r\nTo: <sip:${number}@127.0.0.1>\r\nCall-ID: ${number}\r\nCSeq: 1 INVITE\r\nContent-Length: 0\r\n\r\n`;
    phone.send(invite, port, '127.0.0.1');
  };
  const startedAt = performance.now();
  const answered = new Promise<void>((resolve, reject) => {
    phone.on('message', (message) => {
      const [, number = '', route] = /Call-ID: (\d+).*X-Route: ([^\r]*)/s.exec(message.toString()) ?? [];
      if (!route || route !== deck.routeOf(number))
        return reject(new Error(`expected ${deck.routeOf(number)}, and got:\n${message}`));
      const now = performance.now();
      waits.push(now - (sentAt.get(number) as number));
      sentAt.delete(number);
      call();
      if (sentAt.size === 0) resolve();
    });
  });
  for (let started = 0; started < IN_FLIGHT; started++) call();
  await within(LOST_AFTER_MS, answered, () => {
    throw new Error(`${sentAt.size} calls got no answer`);
  }).finally(() => phone.close());
  const calls = waits.length;
  return { calls, rate: (1000 * calls) / (performance.now() - startedAt), p99: percentile(waits, 0.99) };
}
