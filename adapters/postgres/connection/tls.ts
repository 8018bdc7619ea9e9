// What a URL says about TLS. node-postgres is not shown those parameters, because its rules change with its version.
import { existsSync, readFileSync } from 'node:fs';
import { type ConnectionOptions, createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import pg from 'pg';
import { messageOf } from '../../../src/common/errors.js';
import { lacksTls } from './tls-faults.js';
import { isSocket, takeParameters } from './url.js';

const FILES = ['sslrootcert', 'sslcert', 'sslkey'] as const;
const PARAMETERS = [...FILES, 'ssl', 'sslmode', 'sslpassword', 'sslnegotiation', 'uselibpqcompat'] as const;
type Parameters = Partial<Record<(typeof PARAMETERS)[number], string>>;

/** Plain text, or TLS and how much of the certificate is checked. */
type Transport = 'plain' | 'unverified' | 'verify-ca' | 'verify-full';

/** Where Debian, Red Hat, SUSE, and Alpine or macOS keep the authorities that they trust. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** The URLs whose server has refused their first transport. */
const onFallback = new Set<string>();
/** By URL. Parsing a bundle of authorities blocks for too long to do it for each connection. */
const contexts = new Map<string, { source: string; context: SecureContext }>();

/** The transport to try, and the one to fall back on, if there is one. */
function transportsOf(url: string): [Transport, Transport?] {
  if (isSocket(url)) return ['plain'];
  const { taken } = takeParameters(url, PARAMETERS);
  const { sslmode, sslrootcert, uselibpqcompat } = taken;
  if (sslmode && uselibpqcompat === 'true' && sslrootcert !== 'system') {
    const checked = sslrootcert ? 'verify-ca' : 'unverified';
    if (sslmode === 'prefer') return ['unverified', 'plain'];
    if (sslmode === 'require') return [checked];
    // Anyone can get a certificate from a public authority, so there the name is checked too.
    if (sslmode === 'verify-ca' && sslrootcert) return [checked];
  }
  const mode = sslmode || impliedMode(taken);
  if (!mode) return ['plain', 'unverified'];
  if (mode === 'disable') return ['plain'];
  return [mode === 'no-verify' && sslrootcert !== 'system' ? 'unverified' : 'verify-full'];
}

function impliedMode(parameters: Parameters): string | undefined {
  const { ssl, sslnegotiation } = parameters;
  if (FILES.some((name) => parameters[name])) return 'verify-full';
  if (ssl !== undefined) return ['', '0', 'false'].includes(ssl) ? 'disable' : ssl;
  if (sslnegotiation === 'direct') return 'verify-full';
  return /^(disable|prefer|require|verify-ca|verify-full|no-verify)$/.exec(process.env.PGSSLMODE ?? '')?.[0];
}

/** For a new connection to `url`, which is `current` by now. It reads the files that the URL names. */
export function tlsConfig(url: string, current: string): pg.ClientConfig {
  const { taken, rest } = takeParameters(current, PARAMETERS);
  const [first, fallback = first] = transportsOf(url);
  const transport = onFallback.has(url) ? fallback : first;
  if (transport === 'plain') return { connectionString: rest, ssl: false };
  const ssl: ConnectionOptions = {
    secureContext: contextFor(url, taken),
    rejectUnauthorized: transport !== 'unverified',
    ...(transport === 'verify-ca' && { checkServerIdentity: () => undefined }),
  };
  const sslnegotiation = taken.sslnegotiation as pg.ClientConfig['sslnegotiation'];
  return { connectionString: rest, ssl, sslnegotiation };
}

function contextFor(url: string, { sslrootcert, sslcert, sslkey, sslpassword }: Parameters): SecureContext {
  const options = {
    ca: sslrootcert === 'system' ? systemAuthorities() : read(sslrootcert),
    cert: read(sslcert),
    key: read(sslkey),
    passphrase: sslpassword,
  };
  const source = JSON.stringify(options);
  const known = contexts.get(url);
  const context = known?.source === source ? known.context : createSecureContext(options);
  contexts.set(url, { source, context });
  return context;
}

const read = (file: string | undefined) => (file ? readFileSync(file, 'utf8') : undefined);

/** Node's own list leaves out the authorities that an operator has added to the system's. */
function systemAuthorities(): string {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS = '' } = process.env;
  const system = read(SSL_CERT_FILE || SYSTEM_BUNDLES.find(existsSync)) ?? rootCertificates.join('\n');
  return existsSync(NODE_EXTRA_CA_CERTS) ? `${system}\n${read(NODE_EXTRA_CA_CERTS)}` : system;
}

/** Calls `connect`, and again if the URL allows another transport that may help. Later connections start with that. */
export async function negotiate<T>(url: string, connect: () => Promise<T>): Promise<T> {
  const wasOnFallback = onFallback.has(url);
  const useFallback = (use: boolean) => (use ? onFallback.add(url) : onFallback.delete(url));
  try {
    return await connect();
  } catch (refusal) {
    if (!mayBeAboutTransport(refusal) || !transportsOf(url)[1]) throw refusal;
    useFallback(!wasOnFallback);
    return connect().catch((error) => {
      if (mayBeAboutTransport(error)) useFallback(wasOnFallback);
      throw lacksTls(error) ? refusal : error;
    });
  }
}

/** pg_hba.conf refuses with 28000. Poolers and providers' proxies use other codes, and say why. */
function mayBeAboutTransport(error: unknown): boolean {
  if (!(error instanceof pg.DatabaseError)) return lacksTls(error);
  return error.code === '28000' || /\b(SSL|TLS|insecure)\b/i.test(messageOf(error));
}
