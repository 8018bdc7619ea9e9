// Text to YAML's nodes, within limits that are checked as it is read.
import { Composer, CST, Lexer, LineCounter, Parser } from 'yaml';
import { ConfigError, type Place } from '../common/config-error.js';
import { causeOfSyntaxError } from './slips.js';

export const MAX_DEPTH = 16;
export const TOO_DEEP = `lists and mappings are nested more than ${MAX_DEPTH} deep`;
/** The parser keeps some hundred bytes for each. */
const MAX_TOKENS = 500_000;

export interface YamlDocument {
  root: unknown;
  placeAt(offset: number): Place;
}

export function parseDocument(text: string, file: string): YamlDocument {
  const lines = new LineCounter();
  const placeAt = (offset: number) => ({ file, line: lines.linePos(offset).line });

  function refuse(offset: number, message: string): never {
    throw new ConfigError({ ...placeAt(offset), message });
  }

  function refuseSyntax(offset: number, message: string): never {
    const [line = ''] = text.slice(lines.lineStarts[placeAt(offset).line - 1]).split('\n', 1);
    // The parser quotes the text that it stumbled on, which may be a password.
    const cause = causeOfSyntaxError(line) ?? message.replace(/(?<! ): .*| ".*/s, '');
    const plainer = cause.replace(
      /^Implicit .*/,
      'expected "key: value"; is a colon missing, or the indentation off?',
    );
    refuse(offset, `not valid YAML: ${plainer}`);
  }

  function* tokens(): Generator<CST.Token> {
    const parser = new Parser(lines.addNewLine);
    let count = 0;
    lines.addNewLine(0);
    for (const lexeme of new Lexer().lex(text)) {
      for (const token of parser.next(lexeme)) {
        yield token;
        // Each stray token after it would be one more error.
        if (token.type === 'error') return;
      }
      const { stack, offset } = parser;
      if (stack.length > MAX_DEPTH && stack.filter(CST.isCollection).length > MAX_DEPTH)
        refuse(offset, TOO_DEEP);
      if (lexeme !== CST.SCALAR && lexeme[0] !== ' ' && ++count > MAX_TOKENS)
        refuse(offset, `the file has more than ${MAX_TOKENS} keys, values, marks and lines`);
    }
    yield* parser.end();
  }

  // The library's check for repeated keys compares each with every other.
  const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: 'error' });
  const [document, second] = withoutStackTraces(() => {
    const [first, next] = composer.compose(tokens(), true, text.length);
    return [first, next];
  });
  const error = document?.errors[0];
  if (error) refuseSyntax(error.pos[0], error.message);
  if (second) refuse(second.range[0], 'not valid YAML: a second document starts here');
  return { root: document?.contents, placeAt };
}

/** The library makes an Error for every mistake, and their stack traces would be most of the time and memory. */
function withoutStackTraces<T>(work: () => T): T {
  const limit = Error.stackTraceLimit;
  Reflect.set(Error, 'stackTraceLimit', 0);
  try {
    return work();
  } finally {
    Reflect.set(Error, 'stackTraceLimit', limit);
  }
}
