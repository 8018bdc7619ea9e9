// libmemcached's behaviors. docs/importing.md has the same table, and a test keeps the two in step.

import type { Place, Problem } from '../../common/config-error.js';
import { MAX_MILLISECONDS } from '../../common/deadline.js';
import { suggestion } from '../../common/suggestion.js';
import { parseServer } from '../placement/address.js';
import { hashes } from '../placement/hashes.js';
import { type Imported, refuse, wholeNumber } from './source.js';

const PIPELINED = 'commands are always pipelined on one connection';
const ALWAYS_ON = 'it is always on';
const SOCKET_OPTION = "the system's default is used";
const NOT_BLOCKING = 'sockets never block, so POLL_TIMEOUT is the deadline';
const DEPRECATED = 'libmemcached ignores it too';

/** Behaviors that have no effect here, and why. */
export const WITHOUT_EFFECT: Record<string, string> = {
  NO_BLOCK: ALWAYS_ON,
  TCP_NODELAY: ALWAYS_ON,
  TCP_KEEPALIVE: ALWAYS_ON,
  SUPPORT_CAS: ALWAYS_ON,
  VERIFY_KEY: ALWAYS_ON,
  BUFFER_REQUESTS: PIPELINED,
  IO_MSG_WATERMARK: PIPELINED,
  IO_BYTES_WATERMARK: PIPELINED,
  IO_KEY_PREFETCH: PIPELINED,
  POOL_MIN: PIPELINED,
  POOL_MAX: PIPELINED,
  TCP_KEEPIDLE: 'keep-alive starts after 30 s',
  SOCKET_SEND_SIZE: SOCKET_OPTION,
  SOCKET_RECV_SIZE: SOCKET_OPTION,
  SND_TIMEOUT: NOT_BLOCKING,
  RCV_TIMEOUT: NOT_BLOCKING,
  NOREPLY: 'replies are always read',
  DEAD_TIMEOUT: 'a dead server is always probed again',
  SERVER_TIMEOUT_LIMIT: 'timeouts count towards failureLimit',
  RANDOMIZE_REPLICA_READ: 'there are no replicas',
  KETAMA_HASH: 'libmemcached builds its ring without it too',
  FETCH_VERSION: 'the version is asked for only when needed',
  CACHE_LOOKUPS: DEPRECATED,
  CORK: DEPRECATED,
  USER_DATA: DEPRECATED,
  LOAD_FROM_FILE: DEPRECATED,
};

const MOVES_KEYS = "it moves a failed server's keys to the others, where nothing would clear them";

/** Behaviors that may not be switched on, and why. */
export const REFUSED: Record<string, string> = {
  NUMBER_OF_REPLICAS: 'it stores copies on other servers, which nothing would clear',
  AUTO_EJECT_HOSTS: MOVES_KEYS,
  REMOVE_FAILED_SERVERS: MOVES_KEYS,
};

const RINGS: Record<string, 'modula' | 'consistent' | 'weighted' | 'spy'> = {
  MODULA: 'modula',
  CONSISTENT: 'consistent',
  CONSISTENT_KETAMA: 'consistent',
  CONSISTENT_WEIGHTED: 'weighted',
  CONSISTENT_KETAMA_SPY: 'spy',
};

type Handler = (
  setup: Libmemcached,
  value: { text: string; number(): number; refuse(message: string): never },
) => void;

const deadline =
  (option: string): Handler =>
  (setup, { number }) => {
    // To libmemcached, 0 and -1 mean none.
    if (number() > 0) setup.options[option] = Math.min(number(), MAX_MILLISECONDS);
    else setup.note('has no effect here: every command has a deadline');
  };

export const HONOURED: Record<string, Handler> = {
  HASH(setup, { text, refuse }) {
    const name = text.toLowerCase().replace(/^(memcached_)?hash_/, '');
    setup.hash = Object.hasOwn(hashes, name)
      ? name
      : refuse(`unknown hash; ${suggestion(name, Object.keys(hashes))}`);
  },
  DISTRIBUTION(setup, { text, refuse }) {
    const name = text.toUpperCase().replace(/^(MEMCACHED_)?DISTRIBUTION_/, '');
    if (name === 'RANDOM' || name === 'VIRTUAL_BUCKET')
      refuse("refused: a key's server could not be worked out");
    setup.distribute(RINGS[name] ?? refuse(`unknown distribution; ${suggestion(name, Object.keys(RINGS))}`));
  },
  KETAMA: (setup, { number }) => setup.distribute(number() ? 'consistent' : 'modula'),
  KETAMA_WEIGHTED(setup, { number }) {
    if (number()) setup.hash = 'md5';
    setup.distribute(number() ? 'weighted' : 'consistent');
  },
  SORT_HOSTS(setup, { number }) {
    setup.options.sortHosts = number() !== 0;
    setup.buildRing();
  },
  HASH_WITH_PREFIX_KEY: (setup, { number }) =>
    Object.assign(setup.options, { hashNamespace: number() !== 0 }),
  BINARY_PROTOCOL: (setup, { number }) =>
    Object.assign(setup.options, { protocol: number() ? 'binary' : 'text' }),
  USE_UDP: (setup, { number }) => Object.assign(setup.options, { udp: number() !== 0 }),
  CONNECT_TIMEOUT: deadline('connectTimeoutMs'),
  POLL_TIMEOUT: deadline('timeoutMs'),
  RETRY_TIMEOUT: (setup, { number }) =>
    Object.assign(setup.options, { retryMs: Math.min(Math.max(1, number()) * 1000, MAX_MILLISECONDS) }),
  SERVER_FAILURE_LIMIT: (setup, { number }) =>
    Object.assign(setup.options, { failureLimit: Math.max(1, number()) }),
};

/**
 * Follows what libmemcached does as it is set up. Order matters: it builds its ring when a server is added or the
 * distribution is set, with the hash and weighting of that moment, and does not build it again for a later hash.
 */
export class Libmemcached {
  readonly options: Record<string, unknown> = {};
  hash = 'default';
  readonly #notes: Problem[] = [];
  readonly #servers: string[] = [];
  #ring: 'modula' | 'consistent' | 'spy' = 'modula';
  #weighted = false;
  #ringHash = 'default';
  #current: Place & { key?: string } = {};

  /** A list that is pushed turns weighting on whatever the distribution; a single server only under a ring. */
  addServer(server: string, pushed = false): void {
    this.#servers.push(server);
    if (parseServer(server).weight > 1 && (pushed || this.#ring !== 'modula')) this.#weighted = true;
    this.buildRing();
  }

  /** `key` is the behavior as the file spells it. */
  set(name: string, text: string, place: Place, key: string): void {
    this.#current = { ...place, key };
    const number = () => wholeNumber(text, place, key);
    if (Object.hasOwn(HONOURED, name))
      HONOURED[name]?.(this, { text, number, refuse: (message) => refuse(place, key, message) });
    else if (Object.hasOwn(WITHOUT_EFFECT, name)) this.note(`has no effect here: ${WITHOUT_EFFECT[name]}`);
    else if (!Object.hasOwn(REFUSED, name)) {
      refuse(
        place,
        key,
        `unknown behavior; ${suggestion(name, [HONOURED, WITHOUT_EFFECT, REFUSED].flatMap(Object.keys))}`,
      );
    } else if (number() !== 0) refuse(place, key, `refused: ${REFUSED[name]}`);
  }

  note(message: string, at = this.#current): void {
    this.#notes.push({ ...at, message });
  }

  distribute(ring: 'modula' | 'consistent' | 'weighted' | 'spy'): void {
    if (ring === 'consistent' || ring === 'weighted') this.#weighted = ring === 'weighted';
    this.#ring = ring === 'weighted' ? 'consistent' : ring;
    this.buildRing();
  }

  buildRing(): void {
    this.#ringHash = this.hash;
  }

  result(): Imported {
    const options: Record<string, unknown> = {
      ...(this.#servers.length > 0 && { servers: this.#servers }),
      ...this.options,
    };
    if (this.#ring !== 'modula' || this.hash !== 'default') options.hash = this.hash;
    if (this.#ring !== 'modula') {
      options.distribution =
        this.#ring === 'spy' ? 'ketama-spy' : this.#weighted ? 'ketama-weighted' : 'consistent';
      options.weightedRing = this.#weighted;
      if (!this.#weighted && this.#ringHash !== this.hash) options.ringHash = this.#ringHash;
    }
    return { options, notes: this.#notes };
  }
}
