import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { StatusError, errnoOf, invalidArgument } from '../base/status-error.js';

export const MAX_CONFIG_BYTES = 1024 * 1024;

const READ_PROBLEMS: Readonly<Record<string, string>> = {
  ENOENT: 'no such file',
  EISDIR: 'a folder, not a file',
  EACCES: 'no permission to read it',
};

export interface ConfigText {
  /** Without a byte order mark. */
  readonly text: string;
  /** Whether the file's bytes are this text in UTF-8, as other programs expect. */
  readonly isPlain: boolean;
}

/** Windows PowerShell saves UTF-16. Without a mark, the zero half of the first character tells the order. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}

export async function readConfigText(file: string): Promise<ConfigText> {
  let bytes: Buffer;
  try {
    bytes = await buffer(createReadStream(file, { end: MAX_CONFIG_BYTES }));
  } catch (error) {
    const reason = READ_PROBLEMS[errnoOf(error) ?? ''] ?? StatusError.from(error).message;
    throw invalidArgument(`${file}: ${reason}`, { cause: error });
  }
  if (bytes.length > MAX_CONFIG_BYTES) throw invalidArgument(`${file}: over 1 MiB, too large for a config`);
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  return { text, isPlain: bytes.equals(Buffer.from(text)) };
}
