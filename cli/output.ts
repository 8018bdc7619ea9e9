import type { Command } from 'commander';
import { describeFailure } from '../bridge/failures.js';
import { globalsOf } from './globals.js';

export const Exit = {
  OK: 0,
  FAILED: 1,
  USAGE: 2,
  /** The command worked, and the answer is no: a miss, a refusal, a problem found. */
  NO: 3,
} as const;

/** Prints the data under --json, and otherwise the text. */
export function report(command: Command, data: unknown, text: string | Buffer, yes = true): void {
  const json = () =>
    JSON.stringify(data, (_, value) => (typeof value === 'bigint' ? String(value) : value), 2);
  const output = globalsOf(command).json ? json() : text;
  if (output.length > 0) process.stdout.write(Buffer.concat([Buffer.from(output), Buffer.from('\n')]));
  if (!yes) process.exitCode ??= Exit.NO;
}

/** On standard error, which leaves the answer alone on standard output. */
export function warn(message: string, remedy?: string): void {
  console.error(`mcdbridge: ${message}${remedy ? `\n  -> ${remedy}` : ''}`);
}

export function printFailure(error: unknown): void {
  for (const { message, remedy } of describeFailure(error)) warn(message, remedy);
}

/** For servers that a command had to leave out. What the others gave is still reported. */
export function reportFailures(failures: Error[]): void {
  for (const failure of failures) printFailure(failure);
  if (failures.length > 0) process.exitCode = Exit.FAILED;
}

const NAMES_SHOWN = 8;

/** The first few, and how many more there are. */
export function someOf(names: string[]): string {
  const more = names.length - NAMES_SHOWN;
  return names.slice(0, NAMES_SHOWN).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** Rows as columns that line up. */
export function columns(rows: string[][]): string {
  const width = (at: number) =>
    Math.max(...rows.map((row) => (at < row.length - 1 ? (row[at]?.length ?? 0) : 0)));
  return rows
    .map((row) =>
      row
        .map((cell, at) => cell.padEnd(width(at)))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}
