import { describeProblem } from '../../src/common/config-error.js';
import type { LoadedConfig } from '../../src/config/load.js';
import { targetsOf } from '../../src/refresh/targets.js';
import { checkTrust, UNAUDITED, UNAUDITED_REMEDY, UNSWEPT, unexplained, unsweptRemedy } from '../health.js';
import type { OpenServices } from '../open-services.js';
import { checkActionsGuarded } from './actions.js';
import { checkDatabase } from './database.js';
import { type Finding, Findings } from './findings.js';
import { checkListeners, checkServers, checkSwitches } from './network.js';
import { checkNodes } from './refresh.js';

/** Tries every part, and ends with a real invalidation. */
export async function examine(services: OpenServices, config: LoadedConfig): Promise<Finding[]> {
  const { client, source } = services;
  const findings = new Findings();
  const { postgres } = config;
  for (const note of config.notes) findings.warning('config', describeProblem(note));
  const reachable = await checkServers(findings, client);
  await checkListeners(findings, config);
  checkActionsGuarded(findings, config);
  await checkSwitches(findings, config);
  await checkNodes(findings, targetsOf(config));
  const { doubts, unswept, unaudited } = await checkTrust(services);
  // With no audit, a server is in doubt only for want of one.
  for (const { subject, reason, remedy } of unexplained(doubts, unaudited ? [] : reachable))
    findings.problem(
      subject,
      `passed over: ${reason}`,
      remedy.replace('run "mcdbridge doctor"', 'see the checks below'),
    );
  for (const server of unswept) findings.warning(`memcached ${server}`, UNSWEPT, unsweptRemedy(server));
  if (postgres && source) await checkDatabase(findings, { config, postgres, client, source, reachable });
  // Another problem, such as an outage, is the likelier cause.
  if (unaudited && findings.all.every(({ state }) => state !== 'problem'))
    findings.problem('PostgreSQL', UNAUDITED, UNAUDITED_REMEDY);

  return findings.all;
}
