// Finds the directives of FreeSWITCH's preprocessor. It reads lines and not XML, so `<!-- -->` disables none of them.
import type { Place } from '../../common/config-error.js';
import type { Line } from './source.js';

export interface Directive {
  /** In lower case. */
  command: string;
  data: string;
  place: Place;
  /** FreeSWITCH drops a line with `<include>` or `<?`, and obeys only the first directive of any other. */
  isPassedOver: boolean;
}

/** Those written as `<X-PRE-PROCESS cmd="set" data="a=b"/>`, and as `<!--#set "a=b"-->`. */
export function* directivesIn(lines: Line[]): Generator<Directive> {
  let inComment = false;
  for (const { text: whole, place } of lines) {
    if (inComment && !whole.includes('-->')) continue;
    const text: string = inComment ? whole.slice(whole.indexOf('-->')) : whole;
    const isDropped = /<\/?include>|<\?/.test(whole);
    const tags = text.split(/<x-pre-process/i).slice(1);
    for (const [at, tag] of tags.entries()) {
      const [command, rest] = quotedAfter(/cmd/i, tag);
      const [data] = quotedAfter(/data/i, rest);
      yield { command: command.toLowerCase(), data, place, isPassedOver: isDropped || at > 0 };
    }
    const comment: string | undefined = tags.length === 0 ? /<!--#(.*)/.exec(text)?.[1] : undefined;
    inComment = comment !== undefined && !comment.includes('-->');
    const [, command, argument = ''] = /^(\S+) (.*)/.exec(comment?.split('-->')[0] ?? '') ?? [];
    // This form has no env-set.
    if (command && !/^env-set$/i.test(command)) {
      const data = /"([^"]*)"/.exec(argument)?.[1] ?? argument;
      yield { command: command.toLowerCase(), data, place, isPassedOver: isDropped };
    }
  }
}

/** The first text in double quotes after a word, and what follows it. */
function quotedAfter(word: RegExp, text: string): [quoted: string, rest: string] {
  const at = text.search(word);
  const [, quoted = '', ...rest] = at < 0 ? [] : text.slice(at).split('"');
  return [quoted, rest.join('"')];
}
