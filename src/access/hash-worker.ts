import { timingSafeEqual } from 'node:crypto';
import { createRequire } from 'node:module';
import { parentPort } from 'node:worker_threads';
import { compareSync } from 'bcryptjs';

// Its own types declare a default export that it lacks.
const apr1 = createRequire(import.meta.url)('apache-md5') as (password: string, salt: string) => string;

function matches(password: string, hash: string): boolean {
  if (!hash.startsWith('$apr1$')) return compareSync(password, hash);
  // The library takes one character for each byte.
  const made = Buffer.from(apr1(Buffer.from(password).toString('latin1'), hash));
  return made.length === hash.length && timingSafeEqual(made, Buffer.from(hash));
}

parentPort?.on('message', ([password, hash]: [string, string]) => {
  parentPort?.postMessage(matches(password, hash));
});
