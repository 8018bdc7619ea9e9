import { debianBinary } from '../rig/binaries.js';

/** Fetches everything before the workers start, so that no two of them fetch at once. */
export default function setup() {
  debianBinary('pgbouncer');
}
