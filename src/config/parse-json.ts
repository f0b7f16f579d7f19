import {
  type Node,
  type ParseError,
  getNodePath,
  getNodeValue,
  parseTree,
  printParseErrorCode,
} from 'jsonc-parser';
import { invalidArgument } from '../base/status-error.js';
import { keyName } from './key-name.js';

const PROBLEMS: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol: 'text must be in double quotes',
  InvalidNumberFormat: 'a number is malformed',
  PropertyNameExpected: 'a key is missing',
  ValueExpected: 'a value is missing',
  ColonExpected: 'a ":" is missing',
  CommaExpected: 'a "," is missing',
  CloseBraceExpected: 'a "}" is missing',
  CloseBracketExpected: 'a "]" is missing',
  EndOfFileExpected: 'there is text after the end',
  UnexpectedEndOfComment: 'a comment is not closed',
  UnexpectedEndOfString: 'a closing quote is missing',
  InvalidEscapeCharacter: 'a backslash must be doubled',
  InvalidCharacter: 'a control character is inside quotes',
};

/** Strings and comments match first, so that only the spaces between them are touched. */
const PASTED_SPACE = /("(?:[^"\\\n]|\\.)*"|\/\/.*|\/\*[^]*?(?:\*\/|$))|[\u00a0\u200b\u202f\ufeff]/g;

function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split(/\r\n|\r|\n/).length;
}

/** Quotes none of the text, which can hold a token. */
function describeError({ error, offset }: ParseError, text: string): string {
  const name = printParseErrorCode(error);
  const first = name === 'InvalidSymbol' ? text.charAt(offset) : '';
  if (first === '`') return 'remove the Markdown fence';
  if (first === '#') return 'a comment starts with //, not #';
  if (/[“”„‘’']/.test(first)) return 'text must be in straight double quotes';
  return PROBLEMS[name] ?? 'the text is malformed';
}

/** Finds what would be read wrongly without a word. */
function checkNode(node: Node, text: string, file: string): void {
  const fault = (at: Node, problem: string): Error =>
    invalidArgument(`${file}: ${keyName(getNodePath(at))}: ${problem}`);
  if (node.type === 'string' && String(node.value).includes('\ufffd')) {
    throw fault(node, 'holds bytes that are not UTF-8; save the file as UTF-8');
  }
  const seen = new Map<unknown, Node>();
  for (const child of node.children ?? []) {
    const key = child.type === 'property' ? child.children?.[0] : undefined;
    if (key?.value === '__proto__') throw fault(key, 'cannot be a key');
    const earlier = key && seen.get(key.value);
    if (key && earlier) {
      const lines = `lines ${lineAt(text, earlier.offset)} and ${lineAt(text, key.offset)}`;
      throw fault(key, `given twice, on ${lines}; keep one`);
    }
    if (key) seen.set(key.value, key);
    checkNode(child, text, file);
  }
}

/** JSON with comments and trailing commas. A file with no value is an empty config. */
export function parseJson(saved: string, file: string): unknown {
  // Text that was copied from a web page is often indented with no-break spaces.
  const text = saved.replace(PASTED_SPACE, (_, kept: string | undefined) => kept ?? ' ');
  try {
    const errors: ParseError[] = [];
    const root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
    const [error] = errors;
    if (error) {
      throw invalidArgument(
        `${file}: not valid JSON: ${describeError(error, text)} on line ${lineAt(text, error.offset)}`,
      );
    }
    if (!root) return {};
    checkNode(root, text, file);
    return getNodeValue(root);
  } catch (error) {
    throw error instanceof RangeError ? invalidArgument(`${file}: nested too deeply for a config`) : error;
  }
}
