import type { Command } from 'commander';
import { examine } from '../../bridge/doctor/doctor.js';
import type { Finding } from '../../bridge/doctor/findings.js';
import { withServices } from '../globals.js';
import { columns, report } from '../output.js';

const ALIKE_SHOWN = 3;

export function addDoctorCommand(program: Command): void {
  program
    .command('doctor')
    .description('try every part, name the remedy for each problem, and end with a real invalidation')
    .action((_options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const findings = await examine(services, config);
        const healthy = findings.every(({ state }) => state !== 'problem');
        const rows = shorten(findings).flatMap(({ state, part, message, remedy }) => [
          [state === 'problem' ? 'PROBLEM' : state, part, message],
          ...(remedy ? [['', '', `-> ${remedy}`]] : []),
        ]);
        report(command, { healthy, findings }, columns(rows), healthy);
      }),
    );
}

/** Before `install`, each of its steps is a finding. Of many with one part and one remedy, the first few are enough. */
function shorten(findings: Finding[]): Finding[] {
  return findings.flatMap((finding) => {
    const { state, part, remedy } = finding;
    const alike = findings.filter(
      (other) => remedy && other.remedy === remedy && other.part === part && other.state === state,
    );
    const [at, more] = [alike.indexOf(finding), alike.length - ALIKE_SHOWN];
    if (more < 2 || at < ALIKE_SHOWN) return [finding];
    return at === ALIKE_SHOWN ? [{ ...finding, message: `and ${more} more; --json lists them all` }] : [];
  });
}
