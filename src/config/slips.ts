// What people bring to a YAML or JSON file from other formats.

const COMMENTS = 'comments in YAML start with #';

/** By the line that the parser stumbled on. */
const CAUSES: [line: RegExp, cause: string][] = [
  [/^(```|~~~)/, 'this is a Markdown fence; remove it, and the text around the config'],
  [/^(<{7}|={7}|>{7})/, 'this is the marker of a merge conflict'],
  [/^(\/\/|\/\*|;|--\s|<!--)|["'\]},]\s*\/[/*]/, COMMENTS],
  [/^\[[\w. -]+\]$/, 'write a section as "name:", and indent its keys'],
  [/^(export )?[\w."-]+\s*=/, 'write "key: value", not "key = value"'],
  [/^[\w-]+:[^\s/]/, 'put a space after the colon'],
  [/^[\w-]+\uff1a/, 'the colon is a full-width one; type ":"'],
  [/^[“”‘’]/, 'these quotes are curly; type straight ones'],
];

export function causeOfSyntaxError(line: string): string | undefined {
  const start = line.trim().slice(0, 1000);
  return CAUSES.find(([pattern]) => pattern.test(start))?.[1];
}

/** What is wrong with unquoted text that YAML would take as it stands. */
export function slipInPlainText(text: string): string | undefined {
  if (/\s\/[/*]|^\/\/(\s|$)|^\/\*|\s;\s/.test(text))
    return `${COMMENTS}; if this is no comment, put the text in quotes`;
  return /^[“„‘].*[”“’]$/s.test(text) ? 'these quotes are curly; type straight ones' : undefined;
}

const TOKEN = new RegExp(
  [
    String.raw`(?<comment>//.*|/\*[^]*?(?:\*/|$))`,
    String.raw`\s+|#.*|[{}[\],:]|"[^"\\]*(?:\\[^][^"\\]*)*"?|'[^']*'?`,
    String.raw`(?:[-+.\deE]+|true|false|null|\ue000\d+\ue001)(?=\s*/[/*])`,
    // YAML's unquoted text, in which a URL or SQL may have the same marks.
    String.raw`[^]*?(?=[{}[\],\n]|:\s|\s#|$)`,
  ].join('|'),
  'gy',
);

/** Blanks the comments of a JSON file, and keeps its line numbers. Any other text comes back as it is. */
export function withoutJsonComments(text: string): string {
  if (!/\/[/*]/.test(text)) return text;
  let [kept, from, isJson] = ['', 0, false];
  for (const { 0: token, index, groups } of text.matchAll(TOKEN)) {
    if (groups?.comment) {
      // One that is never closed would swallow the settings after it.
      if (token.startsWith('/*') && !token.endsWith('*/')) break;
      kept += text.slice(from, index) + token.replace(/[^\n]+/g, ' ');
      from = index + token.length;
    } else if (token === '{') isJson = true;
    else if (!isJson && !/^[\s#]/.test(token)) return text;
  }
  return kept + text.slice(from);
}
