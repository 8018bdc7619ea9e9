// OpenTelemetry wraps the methods of `pg`. Our own polls and audits are no part of a program's work, so they go past that.
import pg from 'pg';

/** Makes the object call what each of these methods was before it was wrapped. */
export function untraced<Target extends object>(target: Target, ...names: (keyof Target)[]): Target {
  for (const name of names) {
    let method: unknown = target[name];
    while (Object(method).__original) method = Object(method).__original;
    Object.assign(target, { [name]: method });
  }
  return target;
}

export class UntracedClient extends pg.Client {
  constructor(config?: pg.ClientConfig) {
    super(config);
    untraced<pg.Client>(this, 'connect', 'query');
  }
}

/** For a library that takes `pg.Client` at once, and has no option for another. */
export function withUntracedClient<T>(create: () => T): T {
  const { Client } = pg;
  Object.assign(pg, { Client: UntracedClient });
  try {
    return create();
  } finally {
    Object.assign(pg, { Client });
  }
}
