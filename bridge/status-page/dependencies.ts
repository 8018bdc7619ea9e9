import { ignore } from '../../src/common/errors.js';
import type { Config } from '../../src/config/schema.js';
import { type Explanation, explainLookups } from '../explain/explain.js';

const RETRY_MS = 10_000;

/**
 * What each lookup depends on. That takes PostgreSQL a while and fills its log, so it is asked only after a change.
 * A refusal is tried again, since a GRANT shows in no fingerprint.
 */
export class Dependencies {
  #explanations: Explanation[] | undefined;
  #known: { config: Config; fingerprint: string } | undefined;
  #asking: Promise<void> | undefined;
  #askedAt = 0;
  #hasFailed = false;

  /** In the order of the config's lookups. Undefined until PostgreSQL has answered for this config. */
  of(config: Config): Explanation[] | undefined {
    return this.#known?.config === config ? this.#explanations : undefined;
  }

  /** `fingerprint` changes whenever the database may have. Never rejects. */
  async update(config: Config, fingerprint: string): Promise<void> {
    const isKnown = this.#known?.config === config && this.#known.fingerprint === fingerprint;
    const isSettled = isKnown && !this.#explanations?.some(({ refusal }) => refusal);
    const isResting = (isKnown || this.#hasFailed) && performance.now() - this.#askedAt < RETRY_MS;
    if (isSettled || isResting || config.lookups.length === 0) return;
    this.#asking ??= explainLookups(config, false)
      .catch(ignore)
      .then((explanations) => {
        this.#asking = undefined;
        if (explanations) [this.#explanations, this.#known] = [explanations, { config, fingerprint }];
        [this.#askedAt, this.#hasFailed] = [performance.now(), !explanations];
      });
    await this.#asking;
  }
}
