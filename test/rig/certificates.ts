import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { tempFolder } from './process.js';

/** A self-signed certificate for localhost and 127.0.0.1 or other names, which is its own authority. */
export function makeCertificate(names = 'DNS:localhost,IP:127.0.0.1') {
  const folder = tempFolder();
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const subject = ['-subj', '/CN=localhost', '-addext', `subjectAltName=${names}`];
  execFileSync(
    'openssl',
    [
      'req',
      '-x509',
      '-newkey',
      'ec',
      '-pkeyopt',
      'ec_paramgen_curve:P-256',
      '-nodes',
      '-days',
      '2',
      ...subject,
      '-keyout',
      key,
      '-out',
      cert,
    ],
    { stdio: 'pipe' },
  );
  return { cert, key };
}

export const tlsArguments = ({ cert, key }) => ['-Z', '-o', `ssl_chain_cert=${cert},ssl_key=${key}`];
