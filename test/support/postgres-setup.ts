import { debianBinary, installPackages } from '../rig/binaries.js';

/** What the PostgreSQL tests need, on whichever version they run. */
export default function setup() {
  installPackages(['postgresql']);
  debianBinary('pgbouncer');
}
