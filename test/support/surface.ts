// How the parts of the public surface are listed.

export const SQL_FUNCTIONS = `
  select format('%s(%s) %s', proname, pg_get_function_identity_arguments(oid), pg_get_function_result(oid)) as signature
  from pg_proc where pronamespace = 'mcd'::regnamespace order by 1`;

/** Every key in a JSON Schema, such as `cache.tls.ca`. */
export function configKeys(node, prefix = ''): string[] {
  return [
    ...Object.entries(node.properties ?? {}).flatMap(([key, child]) => [
      prefix + key,
      ...configKeys(child, `${prefix}${key}.`),
    ]),
    ...[node.items ?? [], node.anyOf ?? []].flat().flatMap((child) => configKeys(child, prefix)),
  ];
}
