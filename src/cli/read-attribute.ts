import koffi from 'koffi';

const MAX_VALUE_BYTES = 1024;

const getxattr = koffi.load(null).func('intptr_t getxattr(str, str, void *, size_t)') as (
  path: string,
  name: string,
  value: Buffer,
  sizeBytes: number,
) => number;

/** A short extended attribute, as text. Nothing if the file has none of that name. */
export function readAttribute(path: string, name: string): string | undefined {
  const value = Buffer.alloc(MAX_VALUE_BYTES);
  const sizeBytes = getxattr(path, name, value, value.length);
  return sizeBytes < 0 ? undefined : value.toString('utf8', 0, sizeBytes);
}
