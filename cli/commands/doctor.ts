import type { Command } from 'commander';
import { examine } from '../../bridge/doctor/doctor.js';
import { withServices } from '../globals.js';
import { columns, report } from '../output.js';

export function addDoctorCommand(program: Command): void {
  program
    .command('doctor')
    .description('try every part, name the remedy for each problem, and end with a real invalidation')
    .action((_options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const findings = await examine(services, config);
        const healthy = findings.every(({ state }) => state !== 'problem');
        const rows = findings.flatMap(({ state, part, message, remedy }) => [
          [state === 'problem' ? 'PROBLEM' : state, part, message],
          ...(remedy ? [['', '', `-> ${remedy}`]] : []),
        ]);
        report(command, { healthy, findings }, columns(rows), healthy);
      }),
    );
}
