import { PatternList, parseKeyTemplate } from '../common/key-template.js';

/** By their places in the list, the lookups whose keys all belong to an earlier one, with what to tell the user. */
export function unreachableLookups(lookups: { key: string }[]): Map<number, string> {
  const list = new PatternList(lookups.map(({ key }) => parseKeyTemplate(key)));
  return new Map(
    list.patterns.flatMap(({ literals }, index): [number, string][] => {
      // No pattern holds a NUL, so only a placeholder can take one, and that could take any text.
      const first = list.match(literals.join('\0'))?.index ?? index;
      const [key, owner] = [lookups[index]?.key, lookups[first]?.key];
      return first < index
        ? [
            [
              index,
              `${key} is never used, since ${owner} comes first and fits all of its keys; move it up, or change its pattern`,
            ],
          ]
        : [];
    }),
  );
}
