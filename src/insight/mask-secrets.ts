// Every pattern here starts at a fixed word or at the edge of a run, and none fails after a long scan that
// another start could repeat. That keeps the time linear in the text, which may be a log of many megabytes.

const MASK = '[masked]';
const MAX_NAME_CHARS = 200;

const SECRET_WORD =
  /(?:token|secret|passw(?:or)?d|passphrase|credential|authorization|cookie|(?:api|access|private)key)s?$/;
/** Inside other words these mean other things: "author", "bypass", "keyword". */
const SHORT_SECRET_WORDS = new Set(['auth', 'creds', 'pass', 'pat', 'pwd', 'key', 'sig', 'signature']);
/** The name of where a secret is kept, as in TOKEN_FILE. */
const PLACE_WORDS = new Set(['file', 'path', 'dir', 'helper', 'sock', 'url']);
/** The working directory, and words that tests print. */
const ORDINARY_NAMES = new Set(['PWD', 'PASS', 'key']);

const PRIVATE_KEY =
  /(-----BEGIN [A-Z ]{0,30}PRIVATE KEY[A-Z ]{0,10}-----)[^]*?(?=-----END [A-Z ]{0,30}PRIVATE KEY|$)/g;
const URL_PASSWORD = /(:\/\/[^\s/:]*:)[^\s/]+(?=@)/g;
/** A token in the place of the user, as git hosts take it. */
const URL_TOKEN = /(:\/\/)[\w.~%-]{20,}(?=@)/g;
const USER_FLAG = /(?<!\S)((?:-u|--(?:proxy-)?user)[ =]["']?[^\s:]{0,200}:)(?!\d+(?!\S))[^\s"']+/g;
const PASSWORD_LINE = /((?:passw(?:or)?d|passphrase|secret|api[_-]?key|[_-]token): +)[^\r\n]+/gi;
const BEARER = /\b(bearer +)[\w.~+/=-]{8,}/gi;
const SECRET_HEADER = /\b((?:authorization|cookie|x-[a-z-]{0,40}(?:key|token|secret)): *)[^\r\n"']+/gi;
const TOKEN_SHAPES = [
  /gh[pousr]_[A-Za-z0-9]{30,}/,
  /github_pat_\w{30,}/,
  /glpat-[\w-]{20,}/,
  /(?:AKIA|ASIA)[A-Z0-9]{16}\b/,
  /AIza[\w-]{35}/,
  /ya29\.[\w-]{20,}/,
  /xox[abeprs]-[\w-]{10,}/,
  /[sr]k_(?:live|test)_\w{16,}/,
  /sk-[\w-]{32,}/,
  /(?:npm|hf)_[A-Za-z0-9]{34,}/,
  /pypi-[\w-]{50,}/,
  /eyJ[\w-]{8,}\.[\w-]{8,}\.[\w-]*/,
];
const TOKEN = new RegExp(`(?<![\\w-])(?:${TOKEN_SHAPES.map((shape) => shape.source).join('|')})`, 'g');

/** `NAME=`, `NAME = `, `"name": ` and `--name `. */
const ASSIGNED_NAME = /(?<![\w.-])(?:([\w.-]+)(?:=(?!=)| = |["']: ?)|(--[\w.-]+) (?!-))/g;
const ASSIGNED_VALUE = /"(?:[^"\\\n]|\\.){0,8192}"|'[^'\n]{0,8192}'|(?:(?:bearer|basic|token) )?[^\s&]+/iy;
/** As a summary quotes it: masking that again would take the closing quote. */
const QUOTED_MASK = /^\[masked\]",?$/;

function isSecretName(name: string): boolean {
  if (ORDINARY_NAMES.has(name)) return false;
  const bare = name.slice(-MAX_NAME_CHARS).replace(/^-D/, '');
  const spaced = bare.replace(/([a-z])([A-Z])/g, '$1 $2');
  const words = spaced.toLowerCase().match(/[a-z]+/g) ?? [];
  const last = words.at(-1) ?? '';
  if (PLACE_WORDS.has(last)) return false;
  return SHORT_SECRET_WORDS.has(last) || words.some((word) => SECRET_WORD.test(word));
}

function maskAssignments(text: string): string {
  let masked = '';
  let copied = 0;
  for (const match of text.matchAll(ASSIGNED_NAME)) {
    if (match.index < copied || !isSecretName(match[1] ?? match[2] ?? '')) continue;
    const start = match.index + match[0].length;
    ASSIGNED_VALUE.lastIndex = start;
    const value = ASSIGNED_VALUE.exec(text)?.[0];
    if (value === undefined || QUOTED_MASK.test(value)) continue;
    masked += text.slice(copied, start) + MASK;
    copied = start + value.length;
  }
  return masked + text.slice(copied);
}

/** Any text, less what looks like a secret. Digests and paths stay. */
export function maskText(text: string): string {
  const masked = text
    .replace(PRIVATE_KEY, `$1${MASK}`)
    .replace(URL_PASSWORD, `$1${MASK}`)
    .replace(URL_TOKEN, `$1${MASK}`)
    .replace(USER_FLAG, `$1${MASK}`)
    .replace(PASSWORD_LINE, `$1${MASK}`)
    .replace(SECRET_HEADER, `$1${MASK}`)
    .replace(BEARER, `$1${MASK}`)
    .replace(TOKEN, MASK);
  return maskAssignments(masked);
}

/** The value of an environment variable or a property. */
export function maskValue(name: string, value: string): string {
  return value !== '' && isSecretName(name) ? MASK : maskText(value);
}

/** One for each. Unlike in a text, a secret's value runs to the end of its argument. */
export function maskArguments(args: readonly string[]): string[] {
  return args.map((argument, index) => {
    const flag = args[index - 1] ?? '';
    if (/^--?[\w.-]+$/.test(flag) && isSecretName(flag) && !argument.startsWith('--')) return MASK;
    if (/^(?:-u|--(?:proxy-)?user)$/.test(flag))
      return maskText(`${flag} ${argument}`).slice(flag.length + 1);
    // A param file quotes a word as a shell would.
    const [, quote = '', prefix = ''] = /^('?)((?:[\w.-]+=){1,3})/.exec(argument) ?? [];
    const names = prefix.split('=');
    const secret = names.findIndex(isSecretName);
    if (secret < 0) return maskText(argument);
    const name = `${quote}${names.slice(0, secret + 1).join('=')}=`;
    return name === argument ? argument : name + MASK;
  });
}
