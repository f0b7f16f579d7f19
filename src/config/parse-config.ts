import type { z } from 'zod';
import { StatusError, invalidArgument, quote } from '../base/status-error.js';
import type { Config } from './config.js';
import { type Locations, checkSocketPath } from './locations.js';
import { configSchema, isWithin } from './schema.js';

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

/** The daemon would wait on itself to read them. */
function checkFilesAreOutsideMount({ clusters, mount }: Config, source: string): void {
  if (!mount) return;
  for (const { prefix, tls, netrc, headers = {} } of clusters) {
    const files = [
      tls?.ca,
      tls?.cert,
      tls?.key,
      netrc?.path,
      ...Object.values(headers).map(({ file }) => file),
    ];
    const inside = files.find((file) => file !== undefined && isWithin(file, mount.path));
    if (inside === undefined) continue;
    throw invalidArgument(
      `${source}: ${keyName(['clusters', prefix])}: ${quote(inside)} is inside the mount`,
    );
  }
}

/** Checks a config's value, whatever language it was written in. Each fault gets a line that names `source`. */
export function parseConfig(
  value: unknown,
  source: string,
  locations: Locations,
  env: NodeJS.ProcessEnv = {},
): Config {
  const result = configSchema(locations, env).safeParse(value);
  if (!result.success) {
    const faults = result.error.issues.flatMap(describeIssue);
    throw invalidArgument(faults.map((fault) => `${source}: ${fault}`).join('\n'));
  }
  try {
    checkSocketPath(result.data.socketPath);
  } catch (error) {
    throw invalidArgument(`${StatusError.from(error).message}; set XDG_CACHE_HOME to a shorter folder`);
  }
  checkFilesAreOutsideMount(result.data, source);
  return result.data;
}
