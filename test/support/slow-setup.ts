import { asteriskRoot } from '../rig/asterisk.js';
import { debianBinary, installPackages } from '../rig/binaries.js';
import { FREESWITCH_BIN } from '../rig/freeswitch.js';
import { kamailioFolders, kamailioSchemas } from '../rig/kamailio.js';
import { fetchMemcachedProxy } from '../rig/memcached-proxy.js';
import { RELEASES, releaseFolder } from '../rig/old-release.js';
import { runPostgresProgram } from '../rig/postgres.js';
import { canFetchVersions, OTHER_VERSIONS } from '../rig/postgres-binaries.js';
import { installTools } from '../rig/tools.js';
import setUpPostgres from './postgres-setup.js';

/**
 * Fetches everything before the workers start, so that no two of them fetch at once. Servers are only unpacked,
 * since installing them would start them.
 */
export default function setup() {
  setUpPostgres();
  installPackages([
    'systemd',
    'chromium',
    'fonts-dejavu-core',
    'curl',
    'gcc',
    'libc6-dev',
    'libmemcached-dev',
    'libmemcached-tools',
    'php-cli',
    'php-memcached',
    'python3-pylibmc',
    'python3-pymemcache',
    'sasl2-bin',
    'libsasl2-modules',
  ]);
  const [major] = /\d+/.exec(String(runPostgresProgram('postgres', ['-V'])));
  installPackages([`postgresql-${major}-pgmemcache`]);
  debianBinary('nutcracker');
  debianBinary('sipsak');
  debianBinary('promtool', ['prometheus']);
  kamailioFolders();
  kamailioSchemas();
  asteriskRoot();
  fetchMemcachedProxy();
  for (const release of RELEASES) releaseFolder(release);
  installTools();
  return () => {
    if (!canFetchVersions)
      console.error(
        `\n!!! SKIPPED: the suites on PostgreSQL ${OTHER_VERSIONS.join(' and ')}. Install micromamba to run them.\n`,
      );
    if (!FREESWITCH_BIN)
      console.error('\n!!! SKIPPED: the suite on a real FreeSWITCH. Set FREESWITCH_BIN to run it.\n');
  };
}
