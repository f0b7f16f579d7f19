import type { z } from 'zod';
import { StatusError, invalidArgument, quote } from '../base/status-error.js';
import type { Config } from './config.js';
import { type Locations, checkSocketPath } from './locations.js';
import { configSchema } from './schema.js';

/** Spells a key as JavaScript would: `cache.maxSize`, `clusters["a/b"].url`. */
function keyName(path: readonly PropertyKey[]): string {
  const parts = path.map(String).map((key) => (/^[a-z]\w*$/i.test(key) ? `.${key}` : `[${quote(key)}]`));
  return parts.join('').replace(/^\./, '') || 'the top level';
}

function describeIssue(issue: z.core.$ZodIssue): string[] {
  const paths =
    issue.code === 'unrecognized_keys' ? issue.keys.map((key) => [...issue.path, key]) : [issue.path];
  return paths.map((path) => `${keyName(path)}: ${issue.message}`);
}

/** Checks a config's value, whatever language it was written in. Each fault gets a line that names `source`. */
export function parseConfig(value: unknown, source: string, locations: Locations): Config {
  const result = configSchema(locations).safeParse(value);
  if (!result.success) {
    const faults = result.error.issues.flatMap(describeIssue);
    throw invalidArgument(faults.map((fault) => `${source}: ${fault}`).join('\n'));
  }
  try {
    checkSocketPath(result.data.socketPath);
  } catch (error) {
    throw invalidArgument(`${StatusError.from(error).message}; set XDG_CACHE_HOME to a shorter folder`);
  }
  return result.data;
}
