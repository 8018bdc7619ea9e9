import { MemcachedError } from '../../common/errors.js';
import { unixTime } from '../../common/timers.js';

/** Seconds from now, however many (0 never expires), or a moment. */
export type Ttl = number | Date;

/** memcached reads anything above 30 days as a Unix time. */
const MAX_RELATIVE_SECONDS = 30 * 24 * 3600;
/** It parses an expiry as a signed 32-bit number. */
export const LAST_UNIX_TIME = 2 ** 31 - 1;

/** A Unix time in 1970, which every protocol takes for "already expired". */
export const EXPIRED = MAX_RELATIVE_SECONDS + 1;

/** Translates to memcached's expiry. A time that it cannot express, past January 2038, never expires. */
export function toExpiry(ttl: Ttl): number {
  if (ttl === 0) return 0;
  const seconds = ttl instanceof Date ? (ttl.getTime() - Date.now()) / 1000 : ttl;
  if (typeof seconds !== 'number' || Number.isNaN(seconds) || (typeof ttl === 'number' && ttl < 0)) {
    throw new MemcachedError('INVALID_ARGUMENTS', 'a ttl must be a number of seconds, 0 or more, or a Date');
  }
  if (seconds <= 0) return EXPIRED;
  if (seconds <= MAX_RELATIVE_SECONDS) return Math.ceil(seconds);
  const moment = Math.ceil(unixTime() / 1000 + seconds);
  return moment > LAST_UNIX_TIME ? 0 : moment;
}

/** For an expiry that PostgreSQL has worked out: seconds left, which may be none, or Infinity. */
export function expiryIn(seconds: number): number {
  return seconds > 0 ? toExpiry(seconds) : EXPIRED;
}
