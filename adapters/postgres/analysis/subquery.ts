/** A lookup's query as the FROM item `q`. The line break ends a comment on its last line. */
export function asSubquery(sql: string): string {
  return `(${sql.replace(/;\s*(--.*\s*)?$/, '')}\n) q`;
}

/** A result column of this name is no part of the value, and ends its life. */
export const EXPIRES_AT = 'mcd_expires_at';
