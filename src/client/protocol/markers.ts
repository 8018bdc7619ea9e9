// A marker is an empty item that stands where a value will be, or where there is none. Its flags use only the
// upper 16 bits, which PHP, pylibmc and Kamailio ignore. These numbers are part of the stored format.

/** Someone is loading the value. */
export const LEASE_FLAGS = 0x6d4c_0000;
/** memcached counts whole seconds, so a lease that is not renewed ends after two to three. */
export const LEASE_SECONDS = 3;
/** The loader found nothing. */
export const ABSENT_FLAGS = 0x6d41_0000;

export function isMarker(flags: number): boolean {
  return flags === LEASE_FLAGS || flags === ABSENT_FLAGS;
}
