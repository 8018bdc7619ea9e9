/** A double holds every number of up to 15 digits whose exponent has up to two. */
const MAY_LOSE_DIGITS = /\d[\d.]{15}|\d[eE][+-]?\d{3}/;
/** An escape, a quote or a number. A pattern for a whole string would overflow the stack on a long one. */
const TOKEN = /\\.|"|-?\d[\d.eE+-]*/g;

/** `JSON.parse`, except that a number which would not print as the same number again is given as its text. */
export function parseJson(text: string): unknown {
  // This comes first because quotes could make bad JSON valid. Node 20's reviver is not shown a number's text.
  const value: unknown = JSON.parse(text);
  if (!MAY_LOSE_DIGITS.test(text)) return value;
  let inString = false;
  const quoted = text.replace(TOKEN, (token) => {
    if (token === '"') inString = !inString;
    return inString || !MAY_LOSE_DIGITS.test(token) || fitsDouble(token) ? token : `"${token}"`;
  });
  return quoted.length === text.length ? value : JSON.parse(quoted);
}

function fitsDouble(written: string): boolean {
  const number = Number(written);
  return Number.isFinite(number) && significantDigits(String(number)) === significantDigits(written);
}

/** Rounding never moves the point alone, so the digits are enough to compare. */
function significantDigits(number: string): string {
  return /[1-9](\d*[1-9])?/.exec(number.replace(/\.|e.*/gi, ''))?.[0] ?? '';
}
