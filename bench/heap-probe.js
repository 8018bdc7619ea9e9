// Preloaded into the daemon: on SIGUSR2 it logs the memory that survives a full collection.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

setFlagsFromString('--expose-gc');
process.on('SIGUSR2', () => {
  runInNewContext('gc')();
  const { heapUsed, external, rss } = process.memoryUsage();
  console.log(JSON.stringify({ msg: 'heap probe', live: heapUsed + external, rss }));
});
