import { InvalidArgumentError } from 'commander';

/** A parser for an option or an argument. */
export function bigintIn(min: bigint, max: bigint): (text: string) => bigint {
  return (text) => {
    if (/^[-+]?\d{1,20}$/.test(text) && BigInt(text) >= min && BigInt(text) <= max) return BigInt(text);
    throw new InvalidArgumentError(`Expected an integer from ${min} to ${max}.`);
  };
}

export function integerIn(min: number, max: number): (text: string) => number {
  return (text) => Number(bigintIn(BigInt(min), BigInt(max))(text));
}
