import { InvalidArgumentError } from 'commander';

export function wholeNumber(text: string): number {
  if (!/^\d{1,10}$/.test(text)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(text);
}

export function signedInteger(text: string): bigint {
  if (!/^[-+]?\d{1,20}$/.test(text)) throw new InvalidArgumentError('Expected an integer.');
  return BigInt(text);
}
