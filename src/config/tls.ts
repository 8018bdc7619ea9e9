import { createSecureContext, type SecureContext } from 'node:tls';
import { z } from 'zod';
import { messageOf } from '../common/errors.js';
import { readTextFile } from './text-file.js';

export const pem = z.string().min(1).optional();

interface Certificates {
  ca?: string;
  cert?: string;
  key?: string;
}

export const isPem = (text: string) => text.includes('-----BEGIN ');

const contexts = new WeakMap<Certificates, SecureContext>();

/** Each of the three is PEM text or the path of a file. They are read once for each loaded config. */
export function secureContextOf(certificates: Certificates): SecureContext {
  const read = (source?: string) => (source === undefined || isPem(source) ? source : readTextFile(source));
  const { ca, cert, key } = certificates;
  const context =
    contexts.get(certificates) ?? createSecureContext({ ca: read(ca), cert: read(cert), key: read(key) });
  contexts.set(certificates, context);
  return context;
}

/** Finds a bad certificate while loading the config, not at the first connection. */
export function checkCertificates(certificates: Certificates, context: z.RefinementCtx): void {
  try {
    if (!certificates.cert !== !certificates.key) throw new Error('cert and key go together');
    secureContextOf(certificates);
  } catch (error) {
    context.addIssue({ code: 'custom', message: messageOf(error) });
  }
}
