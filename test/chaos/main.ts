// npm run chaos -- --seconds 600 --seed 7
import { parseArgs } from 'node:util';
import { runScript } from '../rig/process.js';
import { runChaos } from './run.js';

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '300' },
    seed: { type: 'string', default: String(Date.now() % 1e6) },
  },
});

await runScript(async () => {
  console.log(`seed ${values.seed}, ${values.seconds} s`);
  const { faults, ...report } = await runChaos(Number(values.seed), Number(values.seconds));
  console.log({ faults: faults.length, ...report });
  if (report.stale.length + report.failedWrites.length + report.ended.length > 0)
    throw new Error('the guarantee did not hold');
});
