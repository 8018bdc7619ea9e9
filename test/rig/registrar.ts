// A phone that registers with a password.
import { createHash, randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

const md5 = (...parts: string[]) => createHash('md5').update(parts.join(':')).digest('hex');

export async function startRegisteringPhone(port: number) {
  const socket = createSocket('udp4').unref();
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const own = `127.0.0.1:${socket.address().port}`;

  /** Gives the final status. One at a time. */
  async function register(user: string, domain: string, password: string) {
    const [id, uri] = [randomUUID(), `sip:${domain}`];
    async function send(sequence: number, ...more: string[]) {
      const lines = [
        `REGISTER ${uri} SIP/2.0`,
        `Via: SIP/2.0/UDP ${own};branch=z9hG4bK${id}${sequence}`,
        `From: <sip:${user}@${domain}>;tag=1`,
        `To: <sip:${user}@${domain}>`,
        `Call-ID: ${id}`,
        `CSeq: ${sequence} REGISTER`,
        `Contact: <sip:${user}@${own}>`,
        'Max-Forwards: 70',
        'Expires: 600',
        ...more,
      ];
      socket.send(`${lines.join('\r\n')}\r\nContent-Length: 0\r\n\r\n`, port, '127.0.0.1');
      for (const signal = AbortSignal.timeout(5000); ; ) {
        const reply = String((await once(socket, 'message', { signal }))[0]);
        if (/^SIP\/2.0 [2-6]/.test(reply) && reply.includes(id) && reply.includes(`CSeq: ${sequence} `))
          return reply;
      }
    }
    const challenge = await send(1);
    const [realm, nonce, opaque] = ['realm', 'nonce', 'opaque'].map(
      (name) => new RegExp(`\\b${name}="(.*?)"`).exec(challenge)?.[1],
    );
    if (!nonce) return Number(challenge.slice(8, 11));
    const response = md5(md5(user, realm, password), nonce, '00000001', id, 'auth', md5('REGISTER', uri));
    const quoted = Object.entries({
      username: user,
      realm,
      nonce,
      uri,
      response,
      cnonce: id,
      ...(opaque && { opaque }),
    });
    const fields = [
      ...quoted.map(([name, text]) => `${name}="${text}"`),
      'qop=auth',
      'nc=00000001',
      'algorithm=MD5',
    ];
    return Number((await send(2, `Authorization: Digest ${fields.join(', ')}`)).slice(8, 11));
  }
  return { register, close: () => socket.close() };
}
