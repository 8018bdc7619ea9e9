// A reader that starts while PostgreSQL is down cannot ask whether a server is clean. So running readers keep a note
// on each server that is, which holds their placement, what sweeps have left there, and the plans of their lookups.

import type { Server } from '../client/connection/server.js';
import { md5 } from '../client/placement/hashes.js';
import { keyBytes, OWN_KEYS } from '../client/placement/keys.js';
import { placementId } from '../client/placement/placement.js';
import type { Router } from '../client/router.js';
import type { Audit, Reader, ServerAudit } from './audit.js';

/** A placement that is no longer in use leaves its notes behind, so they must not last. */
const NOTE_SECONDS = 600;

const digest = (text: string) => md5(keyBytes(text)).toString('hex');

type Note = Pick<ServerAudit, 'leftovers'> & Pick<Audit, 'plans'>;

export class CleanNotes {
  readonly #written = new WeakMap<Server, string>();
  readonly #router: Router;
  readonly #key: string;

  constructor(router: Router, lookups: Reader['lookups'], identity = '') {
    const written = lookups.map(({ key, query, watch, longestPrefix, reads, settings }) => [
      key,
      query,
      watch,
      longestPrefix,
      reads,
      ...(settings ? [settings] : []),
    ]);
    this.#router = router;
    this.#key = `${OWN_KEYS}clean:${digest(identity + JSON.stringify(written))}`;
  }

  async write(server: Server, note: Note): Promise<void> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    const value = keyBytes(JSON.stringify({ ...note, placement: this.#placement() }));
    if (
      this.#written.get(server) === value &&
      (await connection.send({ verb: 'touch', key, expiry: NOTE_SECONDS }))
    )
      return;
    await connection.send({ verb: 'store', mode: 'set', key, value, flags: 0, expiry: NOTE_SECONDS });
    this.#written.set(server, value);
  }

  async remove(server: Server): Promise<void> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    await connection.send({ verb: 'delete', key });
  }

  /** Undefined unless the server has a note for our placement. */
  async read(server: Server): Promise<Note | undefined> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    const note = JSON.parse((await connection.send({ verb: 'get', key })) ?? '{}');
    return note.placement === this.#placement() ? note : undefined;
  }

  #placement(): string {
    return digest(placementId(this.#router.rules));
  }
}
