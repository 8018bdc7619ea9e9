import { messageOf, SetupError } from '../../../src/common/errors.js';
import { unusableUrl } from './url.js';

const NO_TLS = /^The server does not support SSL/;

export const lacksTls = (error: unknown) => NO_TLS.test(messageOf(error));

/** By Node's error code, or by the message where node-postgres gives no code. The first that fits applies. */
const REMEDIES: [RegExp, string][] = [
  [
    /^ERR_TLS_CERT_ALTNAME|^HOSTNAME_MISMATCH$/,
    "put a host name that the server's certificate lists in the URL, or have one issued for this name",
  ],
  [/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/, "renew the server's certificate, or correct this host's clock"],
  [
    /SELF_SIGNED|^UNABLE_TO_\w*(CERT|SIGNATURE|ISSUER)|^(ERROR_IN_)?CERT_|^INVALID_(CA|PURPOSE)$|^PATH_LENGTH/,
    'unlike psql, mcdbridge verifies the certificate under sslmode=require too. ' +
      'Add sslrootcert=FILE to the URL, with the certificate of the authority that signed it, or sslmode=no-verify to go without the check',
  ],
  [
    NO_TLS,
    'turn ssl on in the server, or put sslmode=disable in the URL; sslmode=prefer and allow do not fall back',
  ],
  [
    /^ERR_O?SSL_/,
    "check the URL's sslcert, sslkey, sslpassword and sslrootcert, and the TLS versions that the server allows",
  ],
];

const codeOf = (error: unknown) => (error instanceof Error && 'code' in error ? String(error.code) : '');

/** What a failure to connect means, if it is about TLS and trying again will not help. */
export function tlsFault(error: unknown): SetupError | undefined {
  const [, remedy] = REMEDIES.find(([sign]) => sign.test(codeOf(error) || messageOf(error))) ?? [];
  if (!remedy) return undefined;
  return new SetupError(`cannot connect to PostgreSQL with TLS: ${messageOf(error).trim()}; ${remedy}`);
}

/** For a failure to read a URL, or the files that it names. */
export function urlFault(error: unknown): SetupError {
  const aboutFile = error instanceof Error && 'syscall' in error;
  const remedy = '; sslrootcert, sslcert and sslkey must name files that this user can read';
  return tlsFault(error) ?? unusableUrl(messageOf(error) + (aboutFile ? remedy : ''));
}
