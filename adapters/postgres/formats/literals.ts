import pg from 'pg';

export const literal = (text: string) => pg.escapeLiteral(text).trim();
export const textArray = (texts: readonly string[]) =>
  `array[${texts.map(literal).join(', ')}]::pg_catalog.text[]`;
