import { readFileSync } from 'node:fs';

export const readText = (path: string) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

/** The fenced blocks of one language in a Markdown page. */
export function codeBlocks(page: string, language: string) {
  return [...readText(page).matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, 'gms'))].map(
    ([, code]) => code,
  );
}
