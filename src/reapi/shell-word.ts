/** To zsh, a word that starts with "=" names a program. */
const PLAIN_WORD = /^[\w@%+:,./-][\w@%+=:,./-]*$/;

function quoteUnlessPlain(text: string, escaped: RegExp): string {
  return PLAIN_WORD.test(text) ? text : `'${text.replace(escaped, (mark) => `'\\${mark}'`)}'`;
}

/** Quoted only if a shell would otherwise change it. */
export function shellWord(text: string): string {
  return quoteUnlessPlain(text, /'/g);
}

/** A shell and a bazelrc both read it as it is. To a bazelrc, a backslash is an escape even within quotes. */
export function bazelrcWord(text: string): string {
  return quoteUnlessPlain(text, /['\\]/g);
}
