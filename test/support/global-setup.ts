import { debianBinary } from '../rig/binaries.js';
import { startPostgres } from '../rig/postgres.js';
import { versionIn } from '../rig/postgres-binaries.js';
import { cleanUp } from '../rig/process.js';

/** One PostgreSQL serves all files, each test in a database of its own. Tests that break it start their own. */
export default async function setup(project) {
  debianBinary('memcached');
  const { url } = await startPostgres(
    { max_connections: 300 },
    { version: versionIn({ ...process.env, ...project.config.env }) },
  );
  project.provide('postgresUrl', url);
  return cleanUp;
}
