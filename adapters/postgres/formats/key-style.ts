// A trigger and a lookup must format a key alike, whatever the settings of their sessions.

/** Types whose text depends on no setting. */
export const PLAIN_TYPES = `'{text,varchar,bpchar,name,int2,int4,int8,numeric,uuid,bool,inet,cidr}'::regtype[]`;

/** Under these settings a value of any other type has one text too. */
export const CANONICAL_STYLE = [
  `TimeZone = 'UTC'`,
  `DateStyle = 'ISO, YMD'`,
  `IntervalStyle = 'postgres'`,
  `extra_float_digits = 1`,
  `bytea_output = 'hex'`,
  `lc_monetary = 'C'`,
];

/** For the rest of a transaction. */
export const SET_CANONICAL_STYLE = CANONICAL_STYLE.map((setting) => `set local ${setting}`).join('; ');

export const mayHaveOwnCasts = (baseType: string) => !baseType.startsWith('pg_catalog.');

/** SQL for the text of a value. Anybody may give their own type a cast to text, which could fail or lose a difference. */
export function textOf(value: string, baseType: string): string {
  return mayHaveOwnCasts(baseType)
    ? `case when not pg_catalog.num_nulls(${value})::pg_catalog.bool then pg_catalog.format('%s', ${value}) end`
    : `${value}::pg_catalog.text`;
}

/** The reverse of `textOf`. json_to_record calls the type's input function, and no cast. */
export function fromText(text: string, baseType: string): string {
  return mayHaveOwnCasts(baseType)
    ? `(select v from pg_catalog.json_to_record(pg_catalog.json_build_object('v', ${text})) parsed (v ${baseType}))`
    : `${text}::${baseType}`;
}
