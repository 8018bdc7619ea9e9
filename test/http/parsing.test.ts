import { Duplex } from 'node:stream';
import { expect, test } from 'vitest';
import { parseFields } from '../../adapters/http/fields.js';
import { HttpPeer } from '../../adapters/http/http-peer.js';
import { Refusal } from '../../adapters/http/refusal.js';
import { MAX_PART_BYTES } from '../../adapters/http/request.js';
import { percentEncode } from '../../src/common/percent.js';
import { everySplit, seeded } from '../rig/random.js';

/** The requests in the chunks, and then the status of a refusal, if there is one. */
async function parse(chunks: Buffer[]) {
  const left = chunks.filter((chunk) => chunk.length > 0);
  const socket = new Duplex({
    read: () => setImmediate(() => socket.push(left.shift() ?? null)),
    write: (_chunk, _encoding, done) => done(),
  });
  const peer = new HttpPeer(socket as never, () => {});
  const found = [];
  try {
    for (let request = await peer.nextRequest(); request; request = await peer.nextRequest()) {
      found.push([request.method, request.target, request.headers['x-n'], request.body]);
      await peer.respond({ status: 200, headers: {}, body: '' }, request.keepAlive);
    }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    found.push(error.status);
  }
  return found;
}

const bytes = (text: string) => Buffer.from(text, 'latin1');
async function outcomes(text: string) {
  const all = await Promise.all([...everySplit(bytes(text))].map(parse));
  return [...new Set(all.map((found) => JSON.stringify(found)))];
}

test('pipelined requests come out as they went in, wherever the input is cut', async () => {
  for (let seed = 0; seed < 10; seed++) {
    const random = seeded(seed);
    const requests = random.times(3, (at) => {
      const parts = random.times(random.below(3), () => `x${random.text(['\r\n', '0', '\xe9', 'GET /'], 9)}`);
      const body = parts.join('');
      const chunks = [...parts, ''].map(
        (part) => `${part.length.toString(16)}${random.pick(['', ';a=b'])}\r\n${part}\r\n`,
      );
      const rest = random.pick([
        `content-LENGTH: ${body.length}\r\n\r\n${body}`,
        `Transfer-Encoding: chunked\r\n\r\n${chunks.join('')}`,
        `Transfer-Encoding: chunked\r\n\r\n${chunks.join('').slice(0, -2)}A-Trailer: b\r\n\r\n`,
        `Connection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
      ]);
      const [method, target] = [random.pick(['GET', 'POST']), `/${random.text(['a', '?', '%', '\xe9'], 5)}`];
      return {
        text: `${random.pick(['', '\r\n'])}${method} ${target} HTTP/1.1\r\nHost: a\r\nX-N:\t${at} \r\n${rest}`,
        parsed: [method, target.replaceAll('\xe9', '%e9'), String(at), body],
      };
    });
    expect(await outcomes(requests.map(({ text }) => text).join('')), `seed ${seed}`).toEqual([
      JSON.stringify(requests.map(({ parsed }) => parsed)),
    ]);
  }
});

test('a damaged request has one outcome, wherever the input is cut', async () => {
  const whole =
    'POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\nGET / HTTP/1.0\r\n\r\n';
  for (let seed = 0; seed < 40; seed++) {
    const random = seeded(seed);
    const at = random.below(whole.length);
    const noise = random.text(['\r', '\n', ' ', ':', 'f', '\0'], 3);
    expect(
      await outcomes(whole.slice(0, at) + noise + whole.slice(at + random.below(3))),
      `seed ${seed}`,
    ).toHaveLength(1);
  }
});

test.each([
  ['Content-Length: 1\r\nContent-Length: 1\r\n\r\nx', 400],
  ['Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n', 400],
  ['Content-Length: -1\r\n\r\n', 400],
  ['Content-Length : 1\r\n\r\nx', 400],
  ['A: b\nContent-Length: 1\r\n\r\nx', 400],
  ['A: b\r\n folded\r\n\r\n', 400],
  ['Transfer-Encoding: \xa0chunked\r\n\r\n0\r\n\r\n', 400],
  ['Transfer-Encoding: gzip, chunked\r\n\r\n', 400],
  ['Transfer-Encoding: chunked\r\n\r\n1\r\nxyz', 400],
  [`Content-Length: ${MAX_PART_BYTES + 1}\r\n\r\n`, 413],
])('%j is refused', async (rest, status) => {
  expect(await outcomes(`POST / HTTP/1.1\r\nHost: a\r\n${rest}`)).toEqual([`[${status}]`]);
});

test('an endless head or body is refused', async () => {
  const endless = (head, unit) => parse([bytes(head), ...Array(70).fill(bytes(unit.repeat(1000)))]);
  expect(await endless('GET /', 'x')).toEqual([431]);
  expect(await endless('', '\r\n')).toEqual([431]);
  expect(
    await endless('POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n', '1\r\nx\r\n'),
  ).toEqual([413]);
});

test('a form carries any bytes', () => {
  for (let seed = 0; seed < 100; seed++) {
    const random = seeded(seed);
    const [key, value] = [random.bytes(40), random.bytes(40)];
    const form = `key=${percentEncode(key)}&&value=${percentEncode(value).replaceAll('%20', '+')}`;
    expect(parseFields(form)).toEqual({ key, value });
  }
  expect(parseFields('%6Bey=50%+a=b%2B&value')).toEqual({ key: bytes('50% a=b+'), value: bytes('') });
});
