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

/** Everything that is wrong with a configuration, one problem a line. */
export class ConfigError extends SetupError {
  override name = 'ConfigError';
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
