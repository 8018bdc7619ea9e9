/** Whatever may hold a `$1` that is no parameter, and then the parameters themselves. */
const TOKEN =
  /--[^\n\r]*|\/\*|[eE]'(?:[^'\\]|\\.|''|'\s*\n\s*')*'|'[^']*'|"[^"]*"|(\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$).*?\1|[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*|\$(\d+)/gs;
const COMMENT_EDGE = /\/\*|\*\//g;

/** The query with an expression wherever it has the parameter of this number. */
export function replaceParameter(sql: string, number: number, expression: string): string {
  let [result, copied] = ['', 0];
  TOKEN.lastIndex = 0;
  for (let token = TOKEN.exec(sql); token; token = TOKEN.exec(sql)) {
    if (token[0] === '/*') TOKEN.lastIndex = endOfComment(sql, TOKEN.lastIndex);
    else if (Number(token[2]) === number) {
      result += `${sql.slice(copied, token.index)}(${expression})`;
      copied = TOKEN.lastIndex;
    }
  }
  return result + sql.slice(copied);
}

/** Comments nest. */
function endOfComment(sql: string, from: number): number {
  COMMENT_EDGE.lastIndex = from;
  for (let depth = 1; depth > 0; ) {
    const edge = COMMENT_EDGE.exec(sql);
    if (!edge) return sql.length;
    depth += edge[0] === '/*' ? 1 : -1;
  }
  return COMMENT_EDGE.lastIndex;
}
