import { SetupError } from './errors.js';

export interface Place {
  file?: string;
  line?: number;
}

export interface Problem extends Place {
  /** Such as `watch[0].keys`. */
  key?: string;
  /** Never quotes a value that could be a secret. */
  message: string;
}

export const MAX_PROBLEMS = 10;

/** The first few as problems, and a count of the rest. Only those few are described, since that may be slow. */
export function firstFew<T>(all: readonly T[], describe: (each: T) => Problem, noun = 'problem'): Problem[] {
  const few = all.slice(0, MAX_PROBLEMS).map(describe);
  const rest = all.length - few.length;
  return rest > 0 ? [...few, { message: `and ${rest} more ${noun}${rest > 1 ? 's' : ''}` }] : few;
}

/** What is wrong with a configuration, one problem a line. */
export class ConfigError extends SetupError {
  override name = 'ConfigError';
  /** Each problem, with its file, line and key where those are known. */
  readonly problems: Problem[];

  constructor(...problems: Problem[]) {
    super(problems.map(describeProblem).join('\n'));
    this.problems = problems;
  }
}

export function describeProblem({ file, line, key, message }: Problem): string {
  const place = file !== undefined && line !== undefined ? `${file}:${line}` : file;
  return [place, key, message].filter(Boolean).join(': ');
}
