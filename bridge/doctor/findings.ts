import { isOutage } from '../../adapters/postgres/connection/index.js';
import { isServerFault, messageOf } from '../../src/common/errors.js';
import { MEMCACHED_REMEDIES } from '../failures.js';

export interface Finding {
  part: string;
  state: 'ok' | 'warning' | 'problem';
  message: string;
  remedy?: string;
}

export class Findings {
  readonly all: Finding[] = [];

  ok(part: string, message: string): void {
    this.all.push({ part, state: 'ok', message });
  }

  warning(part: string, message: string, remedy?: string): void {
    this.all.push({ part, state: 'warning', message, remedy });
  }

  problem(part: string, message: string, remedy?: string): void {
    this.all.push({ part, state: 'problem', message, remedy });
  }

  /**
   * Runs a check, and records its failure as a problem. False if it failed. Rejects if PostgreSQL fails meanwhile,
   * which says nothing about this part, and leaves none after it to check.
   */
  async attempt(part: string, remedy: string | undefined, check: () => Promise<unknown>): Promise<boolean> {
    try {
      await check();
      return true;
    } catch (error) {
      if (isOutage(error)) throw error;
      this.problem(part, messageOf(error), isServerFault(error) ? MEMCACHED_REMEDIES[error.code] : remedy);
      return false;
    }
  }
}
