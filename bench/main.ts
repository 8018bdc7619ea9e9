// npm run bench -- [suite ...] [--only PATTERN] [--chart FILE.svg]

import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { cleanUp, runScript } from '../test/rig/process.js';
import { benchCarrier } from './carrier.js';
import { benchClient } from './client.js';
import { benchDecks } from './decks.js';
import { benchGrowth } from './growth.js';
import { benchHttp } from './http.js';
import { benchImport } from './import.js';
import { benchInvalidator } from './invalidator.js';
import { benchKamailio } from './kamailio.js';
import { benchLookups } from './lookups.js';
import { benchOverload } from './overload.js';
import { benchPool } from './pool.js';
import { benchRelease } from './release.js';
import { watchSteal, whole } from './report.js';
import { benchServe } from './serve.js';
import { benchSlots } from './slots.js';
import { benchSql } from './sql.js';
import { benchTelephony } from './telephony.js';

const suites = {
  client: benchClient,
  import: benchImport,
  release: benchRelease,
  invalidator: benchInvalidator,
  lookups: benchLookups,
  decks: benchDecks,
  overload: benchOverload,
  telephony: benchTelephony,
  http: benchHttp,
  sql: benchSql,
  kamailio: benchKamailio,
  carrier: benchCarrier,
  serve: benchServe,
  slots: benchSlots,
  pool: benchPool,
  growth: benchGrowth,
};

await runScript(async () => {
  const { positionals: asked, values } = parseArgs({
    allowPositionals: true,
    options: { chart: { type: 'string' }, only: { type: 'string' } },
  });
  console.log(`${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}`);
  for (const name of asked.length > 0 ? asked : Object.keys(suites)) {
    if (!(name in suites)) throw new Error(`no suite "${name}"; there are ${Object.keys(suites).join(', ')}`);
    const stolen = watchSteal();
    await suites[name](values);
    console.log(
      `\nThe host took ${whole(100 * stolen())}% of the CPU time. Above about 10%, waking a core sets the pace.`,
    );
    await cleanUp();
  }
});
