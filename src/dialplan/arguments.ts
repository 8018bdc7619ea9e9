import { MAX_UINT64 } from '../client/protocol/protocol.js';
import { ActionError, Result } from './results.js';

/** res_memcached's limit, and about what a switch can expand. */
const MAX_DIALPLAN_VALUE_BYTES = 4096;

/** A switch reads `SHELL(x)` as a function and `a=b` as an assignment, so a name is letters, digits and _ . - only. */
export function isVariableName(name: string): boolean {
  return /^[A-Za-z_][\w.-]{0,79}$/.test(name) && !/^_*$/.test(name);
}

export function checkLength(value: Buffer): Buffer {
  if (value.length <= MAX_DIALPLAN_VALUE_BYTES) return value;
  throw new ActionError(Result.VALUE_TOO_LONG, `the value has ${value.length} bytes`);
}

export function requireValue(value: Buffer | undefined): Buffer {
  if (value === undefined) throw new ActionError(Result.BAD_ARGUMENT, 'the value is missing');
  return checkLength(value);
}

/** Undefined unless the argument is an integer whose size fits 64 bits. */
export function parseInteger(argument: Buffer | undefined): bigint | undefined {
  const text = argument?.toString('latin1').trim() ?? '';
  if (!/^[-+]?\d{1,20}$/.test(text)) return undefined;
  const number = BigInt(text);
  return number > MAX_UINT64 || -number > MAX_UINT64 ? undefined : number;
}

export function requireNumber(
  name: string,
  argument: Buffer | undefined,
  min = 0,
  max = 2 ** 31 - 1,
): number {
  const number = parseInteger(argument);
  if (number === undefined || number < min || number > max) {
    throw new ActionError(Result.BAD_ARGUMENT, `${name} must be a whole number from ${min} to ${max}`);
  }
  return Number(number);
}

const DECIMALS = 9;

/** In billionths, since floats would not add up to the cent. */
export function requireAmount(name: string, text: string, rounding: 'up' | 'down'): bigint {
  const [, whole, fraction = ''] = /^\s*\+?(?=\.?\d)(\d{0,18})(?:\.(\d{0,40}))?\s*$/.exec(text) ?? [];
  if (whole === undefined)
    throw new ActionError(Result.BAD_ARGUMENT, `${name} must be a number such as 10 or 0.0125`);
  const roundsUp = rounding === 'up' && /[1-9]/.test(fraction.slice(DECIMALS));
  return BigInt(whole + fraction.slice(0, DECIMALS).padEnd(DECIMALS, '0')) + BigInt(roundsUp);
}

export function formatAmount(billionths: bigint): string {
  const digits = String(billionths).padStart(DECIMALS + 1, '0');
  return `${digits.slice(0, -DECIMALS)}.${digits.slice(-DECIMALS)}`.replace(/\.?0*$/, '');
}
