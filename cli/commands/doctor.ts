import type { Command } from 'commander';
import { describeProblem } from '../../src/config/config-error.js';
import { columns, report, withServices } from '../common.js';
import { checkDatabase } from '../doctor/database.js';
import { Findings } from '../doctor/findings.js';
import { checkListeners, checkServers, checkSwitches } from '../doctor/network.js';
import { checkTrust, UNSWEPT } from '../health.js';

export function addDoctorCommand(program: Command): void {
  program
    .command('doctor')
    .description('try every part, name the remedy for each problem, and end with a real invalidation')
    .action((_options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const { client, source } = services;
        const findings = new Findings();
        const { postgres } = config;
        for (const note of config.notes) findings.warning('config', describeProblem(note));
        const reachable = await checkServers(findings, client);
        await checkListeners(findings, config);
        await checkSwitches(findings, config);
        const { doubts, unswept } = await checkTrust(services);
        for (const { subject, reason, remedy } of doubts)
          findings.problem(subject, `passed over: ${reason}`, remedy);
        for (const server of unswept)
          findings.warning(`memcached ${server}`, UNSWEPT, 'if other clients read it directly, restart it');
        if (postgres && source)
          await checkDatabase(findings, { config, postgres, client, source, reachable });

        const healthy = findings.all.every(({ state }) => state !== 'problem');
        const rows = findings.all.flatMap(({ state, part, message, remedy }) => [
          [state === 'problem' ? 'PROBLEM' : state, part, message],
          ...(remedy ? [['', '', `-> ${remedy}`]] : []),
        ]);
        report(command, { healthy, findings: findings.all }, columns(rows), healthy);
      }),
    );
}
