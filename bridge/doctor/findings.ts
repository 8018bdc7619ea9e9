import { messageOf } from '../../src/common/errors.js';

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

  /** Runs a check, and records a failure of the check itself as a problem. False if it failed. */
  async attempt(part: string, remedy: string | undefined, check: () => Promise<unknown>): Promise<boolean> {
    try {
      await check();
      return true;
    } catch (error) {
      this.problem(part, messageOf(error), remedy);
      return false;
    }
  }
}
