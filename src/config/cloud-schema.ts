import { z } from 'zod';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Endpoint } from './config.js';
import { flag, parsedBy, section } from './schema-parts.js';

const SECTION_OF_SCHEME = { s3: 's3', gs: 'gcs', azblob: 'azblob' };
/** The clouds' libraries make their own connections and find their own credentials. */
const NOT_FOR_BUCKETS = ['headers', 'credentialHelper', 'netrc', 'proxy'];

function parseServer(text: string): string {
  // Not quoted: it may hold a password or a signature.
  if (!/^https?:\/\/[^@?#]+$/.test(text) || !URL.canParse(text))
    throw invalidArgument('must be an https:// or http:// URL, with no user name, password or query');
  return text.replace(/\/+$/, '');
}

const endpoint = z.string('must be a URL').transform(parsedBy(parseServer));
const matching = (pattern: RegExp, expected: string): z.ZodString =>
  z.string(`must be ${expected}`).regex(pattern, `must be ${expected}`);

/** A cluster's section for each cloud. */
export const CLOUD_KEYS = {
  s3: section({
    endpoint,
    region: matching(/^[\w-]+$/, 'a region, such as "eu-west-1"'),
    profile: matching(/^.+$/, 'the name of a profile'),
    pathStyle: flag(),
  })
    .partial()
    .optional(),
  gcs: section({
    endpoint,
    anonymous: flag(),
    ttl_days: z
      .int('must be a whole number, without quotes')
      .min(1, 'must be at least 1')
      .max(36_500, 'must be at most 36500'),
  })
    .partial()
    .optional(),
  azblob: section({ endpoint, account: matching(/^[a-z0-9]+$/, 'the name of a storage account') })
    .partial()
    .optional(),
};

/** Refuses the keys that would have no effect on this URL. */
export function checkCloudKeys(url: string, { kind }: Endpoint, keys: Record<string, unknown>): void {
  for (const [scheme, name] of Object.entries(SECTION_OF_SCHEME)) {
    if (keys[name] && kind !== scheme)
      throw invalidArgument(`"${name}" is set, but ${quote(url)} does not start with ${scheme}://`);
  }
  const unused = kind in SECTION_OF_SCHEME && !keys.bes && NOT_FOR_BUCKETS.find((name) => keys[name]);
  if (unused) throw invalidArgument(`"${unused}" is set, but has no effect on the bucket ${quote(url)}`);
}
