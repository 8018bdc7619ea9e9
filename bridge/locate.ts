import { routerOf } from '../src/client/router.js';
import { matchKey, parseKeyTemplate } from '../src/common/key-template.js';
import type { Config } from '../src/config/schema.js';
import type { Services } from '../src/lookups/reads/services.js';

/** Where a key's value is kept, and what covers it. It asks PostgreSQL only which version of a lookup with `watch: auto` is ours. */
export async function locate({ client, lookups }: Services, { watch }: Config, key: string) {
  const match = lookups?.match(key);
  const place = (name: string) => {
    const located = routerOf(client).locate(name);
    return { sent: Buffer.from(located.key, 'latin1').toString(), server: located.server.name };
  };
  if (match?.lookup.watch) await lookups?.trust.catchUp();
  const items = (match ? (lookups?.itemsOf(match) ?? []) : [key]).map(place);
  const watches = watch.flatMap(({ table, keys }) =>
    keys
      .filter((template) => matchKey(parseKeyTemplate(template), key))
      .map((template) => ({ table, key: template })),
  );
  const lookup = match ? { ...match.lookup, parameters: match.parameters } : null;
  return { key, ...(items.at(-1) ?? place(key)), items, watches, lookup };
}

type Location = Awaited<ReturnType<typeof locate>>;

/** As rows of a name and a text. */
export function describeLocation(
  { sent, server, items, watches, lookup }: Location,
  lookupName: string,
): string[][] {
  const covering = [
    ...(lookup?.watch ? ['auto (see "mcdbridge explain")'] : []),
    ...watches.map((watch) => `${watch.key} on ${watch.table}`),
  ];
  return [
    ...(items.length === 0
      ? [['sent as', 'not known: its lookup is not installed, or PostgreSQL does not answer']]
      : [
          ['sent as', sent],
          ['server', server],
        ]),
    ...items
      .slice(0, -1)
      .reverse()
      .map((item) => ['or under', `${item.sent}  on ${item.server}`]),
    ['watch', covering.join(', ') || 'none'],
    ['lookup', lookup ? `${lookupName}  with ${JSON.stringify(lookup.parameters)}` : 'none'],
  ];
}
