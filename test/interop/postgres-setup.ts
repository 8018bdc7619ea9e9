import { debianBinary, installPackages, postgresFolder } from '../rig/binaries.js';

/** What the PostgreSQL tests need, on whichever version they run. */
export default function setup() {
  installPackages(['postgresql']);
  postgresFolder(18);
  debianBinary('pgbouncer');
}
