import type { HeaderValues } from './credential.js';

/** A server may echo only part of a token, so any run this long counts. */
const WINDOW_CHARS = 8;

function secretsIn(value: string): string[] {
  const [, scheme, token = value] = /^(bearer|basic|token) +(.+)$/i.exec(value) ?? [];
  if (scheme?.toLowerCase() !== 'basic') return [token];
  const pair = Buffer.from(token, 'base64').toString();
  return [token, pair.slice(pair.indexOf(':') + 1)];
}

/** A cluster's text, less whatever it echoes of the headers that it was sent. */
export function redact(text: string, headers: HeaderValues): string {
  const secrets = [...headers.values()].flat().flatMap(secretsIn).filter(Boolean);
  if (secrets.length === 0) return text;
  const isSecret = new Uint8Array(text.length);
  for (const secret of secrets) {
    const width = Math.min(WINDOW_CHARS, secret.length);
    for (let start = 0; start + width <= text.length; start++) {
      if (secret.includes(text.slice(start, start + width))) isSecret.fill(1, start, start + width);
    }
  }
  let result = '';
  for (let index = 0; index < text.length; index++) {
    if (!isSecret[index]) result += text[index];
    else if (!isSecret[index - 1]) result += '[redacted]';
  }
  return result;
}
