import type { Call } from '../../reapi/call.js';
import { maskText } from '../mask-secrets.js';
import type { BlobRef } from './blob-ref.js';
import type { BlobSource } from './blob-source.js';

/** How far a cut may move to find the end of a line. A private key fits within it. */
const MARGIN_BYTES = 8 * 1024;
const HEX_BYTES = 256;
const HEX_BYTES_PER_LINE = 16;
/** Colours and cursor moves, titles and hyperlinks, and the choice of a character set. */
const TERMINAL_CODES =
  // eslint-disable-next-line no-control-regex
  /\x1b(?:\[[0-?]{0,64}[ -/]{0,4}[@-~]|\][^\x07\x1b\n]{0,2048}(?:\x07|\x1b\\)|[()][0-B])/g;

/** A part of a blob, fit to show: what looks like a secret is masked. */
export interface Excerpt {
  /** If so, `text` is a hex dump of the first bytes. */
  readonly isBinary: boolean;
  readonly text: string;
  readonly startByte: number;
  readonly endByte: number;
}

/** The first place from `position` on where a cut splits no secret, which would then escape its mask. */
function cutFrom(bytes: Buffer, position: number): number {
  if (position >= bytes.length) return bytes.length;
  const ahead = bytes.toString('latin1', position, position + MARGIN_BYTES);
  const separator = /\n/.exec(ahead) ?? /[ ,]/.exec(ahead);
  // Without one, past the rest of a UTF-8 character.
  if (!separator) return position + (/^[\x80-\xbf]{0,3}/.exec(ahead)?.[0].length ?? 0);
  const cut = separator.index + 1;
  const keyMark = /-----(BEGIN|END) [A-Z ]*PRIVATE KEY[A-Z ]*-----\n?/.exec(ahead.slice(cut));
  const restOfKey = keyMark?.[1] === 'END' ? keyMark.index + keyMark[0].length : 0;
  return position + cut + restOfKey;
}

function looksBinary(bytes: Buffer, text: string): boolean {
  // eslint-disable-next-line no-control-regex
  const oddities = text.match(/[\0-\x06\x0e-\x1a\ufffd]/g)?.length ?? 0;
  return oddities > (bytes.includes(0) ? 0.01 : 0.1) * text.length;
}

function hexDump(bytes: Buffer): string {
  const characters = bytes.toString('latin1').replace(/[^ -~]/g, '·');
  if (maskText(characters) !== characters) return '';
  const lines: string[] = [];
  for (let start = 0; start < Math.min(bytes.length, HEX_BYTES); start += HEX_BYTES_PER_LINE) {
    const end = start + HEX_BYTES_PER_LINE;
    const hex = bytes.toString('hex', start, end).replace(/../g, '$& ');
    const offset = start.toString(16).padStart(4, '0');
    lines.push(`${offset}  ${hex.padEnd(3 * HEX_BYTES_PER_LINE)} ${characters.slice(start, end)}`);
  }
  return lines.join('\n');
}

/**
 * About `lengthBytes` from the start of `bytes`, which lie at `offset` in their blob. Excerpts of adjacent
 * ranges meet exactly.
 */
export function excerptOf(bytes: Buffer, offset: number, lengthBytes: number): Excerpt {
  const start = offset === 0 ? 0 : cutFrom(bytes, 0);
  const end = Math.max(start, cutFrom(bytes, lengthBytes));
  const part = bytes.subarray(start, end);
  const text = part.toString();
  if (looksBinary(part, text)) {
    const dump = offset === 0 ? hexDump(part.subarray(0, 2 * HEX_BYTES)) : '';
    return { isBinary: true, text: dump, startByte: offset, endByte: offset + Math.min(end, HEX_BYTES) };
  }
  // Before the masking, since a colour may stand between a secret and its name.
  const plain = text.replace(TERMINAL_CODES, '').replace(/\r\n?/g, '\n');
  return { isBinary: false, text: maskText(plain), startByte: offset + start, endByte: offset + end };
}

export async function readExcerpt(
  source: BlobSource,
  blob: BlobRef,
  { offset, lengthBytes }: { offset: number; lengthBytes: number },
  call: Call,
): Promise<Excerpt> {
  const bytes = await source.range(blob, { offset, limit: lengthBytes + MARGIN_BYTES }, call);
  return excerptOf(bytes, offset, lengthBytes);
}

/** The end of a log, which is where most programs say why they failed. */
export function readTail(
  source: BlobSource,
  blob: BlobRef,
  lengthBytes: number,
  call: Call,
): Promise<Excerpt> {
  const offset = Math.max(blob.digest.sizeBytes - lengthBytes, 0);
  return readExcerpt(source, blob, { offset, lengthBytes }, call);
}
