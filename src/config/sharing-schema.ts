import { z } from 'zod';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Config, SharingConfig } from './config.js';
import { isLoopbackAddress } from './listen-address.js';
import { parsePath } from './locations.js';
import { choice, parsedBy, section } from './schema-parts.js';

function parseNamespace(name: string): string {
  if (/^(local(\/[^/*]+)*)?$/.test(name)) return name;
  throw invalidArgument(`${quote(name)} is not "", "local" or "local/NAME"; a cluster has "shared": true`);
}

function unlessFalse<T>(schema: z.ZodType<T>): z.ZodType<T | undefined> {
  return z.preprocess((value) => (value === false ? undefined : value), schema.optional()).prefault(false);
}

export function sharingSchema(home: string): z.ZodType<SharingConfig> {
  const path = z.string('must be a path').transform(parsedBy((text) => parsePath(text, home)));
  const list = (item: z.ZodType<string, string>): z.ZodType<string[]> =>
    z.array(item, 'must be a list').prefault([]);
  const host = z.string('must be a host name').regex(/^[\w.-]+$/, 'must be a host name, without a port');
  return section({
    namespaces: list(z.string('must be an instance name').transform(parsedBy(parseNamespace))),
    tls: unlessFalse(section({ cert: path, key: path, clientCa: path.optional() }, 'an object, or false')),
    htpasswd: unlessFalse(path),
    readOnlyUsers: list(z.string('must be a user name')),
    anonymous: choice(['none', 'read', 'write'], '"none", "read" or "write"').prefault('none'),
    hosts: list(host),
  });
}

/** An address that other machines can reach needs a rule for who they must be. */
export function refuseUnguardedAddresses(
  config: Pick<Config, 'grpc' | 'http' | 'sharing'>,
  context: z.RefinementCtx,
): void {
  const { htpasswd, tls, anonymous } = config.sharing;
  if (htpasswd || tls?.clientCa || anonymous !== 'none') return;
  for (const protocol of ['grpc', 'http'] as const) {
    const open = config[protocol].listen.find(({ host }) => !isLoopbackAddress(host));
    if (!open) continue;
    const message =
      `${quote(open.host)} is not a loopback address, and nothing authenticates its callers; set ` +
      'sharing.htpasswd or sharing.tls.clientCa, or let anyone in with sharing.anonymous: "read" or "write"';
    context.addIssue({ code: 'custom', path: [protocol, 'listen'], message });
  }
}
