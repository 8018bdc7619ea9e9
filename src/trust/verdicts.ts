// The active invalidator audits the database a few times a second, and leaves its verdict on each server. A reader
// that finds a recent one need not ask PostgreSQL.
import { md5 } from '../client/placement/hashes.js';
import { keyBytes, OWN_KEYS } from '../client/placement/keys.js';
import type { Router } from '../client/router.js';
import { within } from '../common/deadline.js';
import { ignore } from '../common/errors.js';

/** Together, these two bound the time until every reader knows of a change. */
export const VERDICT_EVERY_MS = 300;
export const READ_VERDICT_EVERY_MS = 500;
/** A reader goes by no verdict that is older. */
export const VERDICT_LIFE_MS = 1000;

const EXPIRY_SECONDS = 5;
/** Asking PostgreSQL is quicker than waiting for a server that may be frozen. */
const SERVER_WAIT_MS = 250;

/** `owner` names the database and the placement, as for a stamp. */
const verdictName = (owner: string) => `${OWN_KEYS}verdict:${md5(owner).toString('hex')}`;

/** Waits for no server. */
export function publishVerdict(router: Router, owner: string, verdict: string): void {
  const payload = { value: keyBytes(verdict), flags: 0, expiry: EXPIRY_SECONDS };
  for (const server of router.servers.filter(({ up }) => up)) {
    const { key, connection } = router.routeTo(server, verdictName(owner));
    connection.send({ verb: 'store', mode: 'set', key, ...payload }).catch(ignore);
  }
}

/** Stays with one server for as long as that has a verdict. */
export class VerdictReader {
  #turn = 0;

  constructor(readonly router: Router) {}

  async read(owner: string): Promise<string | undefined> {
    const servers = this.router.servers.filter(({ up }) => up);
    const server = servers[this.#turn % servers.length];
    if (!server) return undefined;
    const { key, connection } = this.router.routeTo(server, verdictName(owner));
    const item = await within(
      SERVER_WAIT_MS,
      connection.send({ verb: 'read', key, uncounted: true }).catch(ignore),
      ignore,
    );
    if (!item) this.#turn++;
    return item?.value.toString();
  }
}
