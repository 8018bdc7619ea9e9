// A reader that starts while PostgreSQL is down cannot ask whether a server is clean. So running readers keep a note
// on each server that is, which holds their placement and what sweeps have left there.

import type { Server } from '../client/connection/server.js';
import { md5 } from '../client/placement/hashes.js';
import { keyBytes, OWN_KEYS } from '../client/placement/keys.js';
import { placementId } from '../client/placement/placement.js';
import type { Router } from '../client/router.js';
import type { Reader, ServerAudit } from './audit.js';

/** A placement that is no longer in use leaves its notes behind, so they must not last. */
const NOTE_SECONDS = 600;

const digest = (text: string) => md5(keyBytes(text)).toString('hex');

export class CleanNotes {
  readonly #router: Router;
  readonly #key: string;

  constructor(router: Router, lookups: Reader['lookups']) {
    this.#router = router;
    this.#key = `${OWN_KEYS}clean:${digest(JSON.stringify(lookups.map(({ key, query }) => [key, query])))}`;
  }

  async write(server: Server, { leftovers }: ServerAudit): Promise<void> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    const value = [this.#placement(), leftovers?.which, leftovers?.sweepId].join(' ');
    await connection.send({ verb: 'store', mode: 'set', key, value, flags: 0, expiry: NOTE_SECONDS });
  }

  async remove(server: Server): Promise<void> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    await connection.send({ verb: 'delete', key });
  }

  /** Undefined unless the server has a note for our placement. */
  async read(server: Server): Promise<ServerAudit | undefined> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    const [placement, which, sweepId = ''] = (await connection.send({ verb: 'get', key }))?.split(' ') ?? [];
    if (placement !== this.#placement()) return undefined;
    return which === 'all' || which === 'unrecognized' ? { leftovers: { which, sweepId } } : {};
  }

  #placement(): string {
    return digest(placementId(this.#router.rules));
  }
}
