import { existsSync } from 'node:fs';
import type { SecureContext } from 'node:tls';
import { tls as nodeTls } from '../../common/builtins.js';
import { readTextFile } from '../../common/text-file.js';

interface Certificates {
  ca?: string;
  cert?: string;
  key?: string;
}

export const isPem = (text: string) => text.includes('-----BEGIN ');

const contexts = new WeakMap<Certificates, SecureContext>();

/** Each of the three is PEM text or the path of a file. They are read once for each loaded config. */
export function secureContextOf(certificates: Certificates): SecureContext {
  const context =
    contexts.get(certificates) ??
    nodeTls().createSecureContext({
      ca: read(certificates, 'ca'),
      cert: read(certificates, 'cert'),
      key: read(certificates, 'key'),
    });
  contexts.set(certificates, context);
  return context;
}

function read(certificates: Certificates, name: keyof Certificates): string | undefined {
  const source = certificates[name];
  if (source === undefined || isPem(source)) return source;
  // A key in another form would pass for a path, and be printed.
  if (name === 'key' && !existsSync(source))
    throw new Error('key is neither PEM text nor a file that exists');
  const text = readTextFile(source);
  if (!isPem(text)) throw new Error(`${source} holds no PEM text`);
  return text;
}

/** Finds a bad certificate while loading the config, not at the first connection. */
export function checkCertificates(certificates: Certificates): void {
  if (!certificates.cert !== !certificates.key) throw new Error('cert and key go together');
  secureContextOf(certificates);
}
