import { quote } from '../base/status-error.js';

/** Spells a key as JavaScript would: `cache.maxSize`, `clusters["a/b"].url`. */
export function keyName(path: readonly PropertyKey[]): string {
  const parts = path.map(String).map((written, index) => {
    // A whole header, token and all, is an easy thing to write in place of its name.
    const key = path[index - 1] === 'headers' ? written.replace(/[:=\s].*/s, '…') : written;
    return /^[a-z$]\w*$/i.test(key) ? `.${key}` : `[${quote(key)}]`;
  });
  return parts.join('').replace(/^\./, '') || 'the top level';
}
