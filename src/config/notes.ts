import { describeProblem, type Problem } from '../common/config-error.js';
import type { Logger } from '../common/log.js';

/** Warns of a config's notes. All go in one line, since a log may hold back a message that is repeated. */
export function logNotes(log: Logger, notes: Problem[]): void {
  if (notes.length > 0)
    log.warn({ notes: notes.map(describeProblem) }, 'the config may not do what you meant');
}
