import { secureContextOf } from '../../../src/client/options/tls.js';
import { messageOf } from '../../../src/common/errors.js';
import { type Listener, type ListenOptions, listen } from '../../../src/common/listener.js';
import type { Services } from '../../../src/lookups/reads/services.js';
import { LinkConnection, type LinkContext } from './connection.js';
import { OwnWork } from './own-work.js';
import { answer } from './requests.js';
import { ScramVerifier } from './scram.js';

/** Where the SQL link listens, and what it serves. */
export interface SqlLinkOptions extends ListenOptions {
  /** The client and the lookups that the SQL functions use. */
  services: Services;
  /** What the database logs in with: `postgres.linkPassword`. */
  password: string;
  /** PEM text or files. If given, TLS is required. */
  tls?: { cert: string; key: string };
}

/** Answers the functions in schema `mcd`, which reach it through dblink as if it were a PostgreSQL server. */
export function startSqlLink(options: SqlLinkOptions): Promise<Listener> {
  // Made again when a reload has changed what they are made from.
  let credentials = { password: '', verifier: undefined as ScramVerifier | undefined };
  return listen('sql', options, (socket, hold) => {
    const { password, tls, log } = options;
    const verifier =
      (credentials.password === password && credentials.verifier) || new ScramVerifier(password);
    credentials = { password, verifier };
    const ownWork = new OwnWork();
    const context: LinkContext = {
      verifier,
      tls: tls && secureContextOf(tls),
      log,
      hold,
      answer: (query) =>
        answer(query, Buffer.from(options.password), options.services, ownWork).catch((error) => {
          log?.warn({ error: messageOf(error) }, 'a request on the SQL link failed');
          return { warning: messageOf(error) };
        }),
    };
    return new LinkConnection(socket, context);
  });
}
