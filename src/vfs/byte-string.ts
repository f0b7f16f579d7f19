/** A name or path as the kernel has it: one character for each byte, since it need not be UTF-8. */
export type ByteString = string;

export const MAX_NAME_BYTES = 255;

const NOT_ASCII = /[\u0080-\uffff]/;

export function isAscii(text: string): boolean {
  return !NOT_ASCII.test(text);
}

export function textToBytes(text: string): ByteString {
  return isAscii(text) ? text : Buffer.from(text, 'utf8').toString('latin1');
}

/** For people and for protocol messages. Bytes that are not UTF-8 become replacement characters. */
export function bytesToText(bytes: ByteString): string {
  return isAscii(bytes) ? bytes : Buffer.from(bytes, 'latin1').toString('utf8');
}
