// npm run bench [-- invalidator ...]

import { cpus } from 'node:os';
import { cleanUp, runScript } from '../test/rig/process.js';
import { benchInvalidator } from './invalidator.js';
import { benchTelephony } from './telephony.js';

const suites = { invalidator: benchInvalidator, telephony: benchTelephony };

await runScript(async () => {
  const asked = process.argv.slice(2);
  console.log(`${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}`);
  for (const name of asked.length > 0 ? asked : Object.keys(suites)) {
    if (!(name in suites)) throw new Error(`no suite "${name}"; there are ${Object.keys(suites).join(', ')}`);
    await suites[name]();
    await cleanUp();
  }
});
