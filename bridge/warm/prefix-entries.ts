import { MAX_PREFIX_LENGTH, prefixesOf } from '../../src/formats/stored-names.js';

const DIGITS = [...'0123456789'];

/**
 * Makes a function that takes the parameters of a table's prefixes in sorted order, and gives the entries that each adds.
 * Between them they answer any number: wherever longer prefixes go on, each of the ten digits has an entry, which for
 * most says that the way ends there.
 */
export function prefixEntries(): (parameters: string[]) => string[][] {
  let previous: { others: string; way: string[] } | undefined;
  return (parameters) => {
    const others = parameters.slice(0, -1);
    const way = prefixesOf(parameters.at(-1) ?? '', MAX_PREFIX_LENGTH);
    const before = previous?.others === others.join('\0') ? previous.way : [];
    previous = { others: others.join('\0'), way };
    return way.flatMap((prefix, length) => {
      const seen = before[length] === prefix;
      const branchesAnew = length < way.length - 1 && !(seen && length < before.length - 1);
      return [
        // One that ends in a digit came with the prefix above it.
        ...(seen || /\d$/.test(prefix) ? [] : [prefix]),
        ...(branchesAnew ? DIGITS.map((digit) => prefix + digit) : []),
      ].map((entry) => [...others, entry]);
    });
  };
}
