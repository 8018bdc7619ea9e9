import { createHash, createHmac, pbkdf2Sync, randomBytes, timingSafeEqual } from 'node:crypto';

const ITERATIONS = 4096;

const hmac = (key: Buffer, text: string) => createHmac('sha256', key).update(text, 'latin1').digest();
export const sha256 = (bytes: Buffer) => createHash('sha256').update(bytes).digest();

export function sameSecret(a: Buffer, b: Buffer): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}

/** The server's side of SCRAM-SHA-256 (RFC 7677), in which the password never crosses the wire. */
export class ScramVerifier {
  readonly #salt = randomBytes(16);
  readonly #storedKey: Buffer;
  readonly #serverKey: Buffer;

  constructor(password: string) {
    // NFKC is the part of SASLprep that changes passwords in practice.
    const salted = pbkdf2Sync(password.normalize('NFKC'), this.#salt, ITERATIONS, 32, 'sha256');
    this.#storedKey = sha256(hmac(salted, 'Client Key'));
    this.#serverKey = hmac(salted, 'Server Key');
  }

  /** Answers the client's first message. `verify` answers its last, with undefined if the proof is wrong. */
  begin(clientFirst: string): { challenge: string; verify(clientFinal: string): string | undefined } {
    const [, header, bare, clientNonce] = /^([ny],,)(n=[^,]*,r=([!-+\--~]+).*)$/s.exec(clientFirst) ?? [];
    if (header === undefined) throw new Error('a malformed SCRAM message');
    const nonce = clientNonce + randomBytes(18).toString('base64');
    const challenge = `r=${nonce},s=${this.#salt.toString('base64')},i=${ITERATIONS}`;
    const expected = `c=${Buffer.from(header).toString('base64')},r=${nonce}`;
    const transcript = `${bare},${challenge},${expected}`;

    const verify = (clientFinal: string) => {
      if (!clientFinal.startsWith(`${expected},p=`)) return undefined;
      const signature = hmac(this.#storedKey, transcript);
      const proof = Buffer.from(clientFinal.slice(expected.length + 3), 'base64');
      const clientKey = Buffer.from(proof.map((byte, at) => byte ^ (signature[at] ?? 0)));
      if (!sameSecret(sha256(clientKey), this.#storedKey)) return undefined;
      return `v=${hmac(this.#serverKey, transcript).toString('base64')}`;
    };
    return { challenge, verify };
  }
}
