import type { z } from 'zod';
import { StatusError, invalidArgument, quote } from '../base/status-error.js';
import { adviseOnKey } from './advise-on-key.js';
import type { Config } from './config.js';
import { keyName } from './key-name.js';
import { knownKeys } from './known-keys.js';
import { type Locations, checkSocketPath } from './locations.js';
import { configSchema, isWithin } from './schema.js';

function describeIssue(issue: z.core.$ZodIssue, schema: z.ZodType): string[] {
  if (issue.code !== 'unrecognized_keys') return [`${keyName(issue.path)}: ${issue.message}`];
  const section = issue.path.map(String);
  const known = knownKeys(schema);
  return issue.keys.map(
    (key) => `${keyName([...section, key])}: unknown key; ${adviseOnKey(key, section, known)}`,
  );
}

/** The daemon would wait on itself to read them. */
function checkFilesAreOutsideMount({ clusters, sharing, mount }: Config, source: string): void {
  if (!mount) return;
  const check = (key: string[], files: (string | undefined)[]): void => {
    const inside = files.find((file) => file !== undefined && isWithin(file, mount.path));
    if (inside) throw invalidArgument(`${source}: ${keyName(key)}: ${quote(inside)} is inside the mount`);
  };
  check(['sharing'], [sharing.htpasswd, sharing.tls?.cert, sharing.tls?.key, sharing.tls?.clientCa]);
  for (const { prefix, tls, netrc, headers = {} } of clusters) {
    const files = [
      tls?.ca,
      tls?.cert,
      tls?.key,
      netrc?.path,
      ...Object.values(headers).map(({ file }) => file),
    ];
    check(['clusters', prefix], files);
  }
}

/** Checks a config's value, whatever language it was written in. Each fault gets a line that names `source`. */
export function parseConfig(
  value: unknown,
  source: string,
  locations: Locations,
  env: NodeJS.ProcessEnv = {},
): Config {
  const schema = configSchema(locations, env);
  const result = schema.safeParse(value);
  if (!result.success) {
    const faults = result.error.issues.flatMap((issue) => describeIssue(issue, schema));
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
