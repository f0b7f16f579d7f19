import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { Code, StatusError } from '../base/status-error.js';

/** A browser lends its place on this machine, and its saved passwords, to any page that it shows. */
export function refuseOtherOrigins(headers: IncomingHttpHeaders, scheme: string): void {
  const { origin, host = '', 'sec-fetch-site': site = 'none' } = headers;
  // An image or a script is fetched with no Origin, but browsers mark it.
  const isOwnSite = site === 'none' || site === 'same-origin';
  if (isOwnSite && (origin === undefined || origin === `${scheme}://${host.toLowerCase()}`)) return;
  throw new StatusError(Code.PERMISSION_DENIED, 'clientd does not serve a page from another origin');
}

/** The name in a Host header, in lower case, or nothing if it is malformed. */
export function hostNameOf(header: string | undefined): string | undefined {
  const [, name, ipv6] = /^(?:([\w.-]+?)\.?|\[([0-9a-f:.]+)\])(?::\d+)?$/i.exec(header ?? '') ?? [];
  return (name ?? ipv6)?.toLowerCase();
}

/** Whether no stranger's DNS can point this name at us, to make their page our origin. */
export function isFixedName(name: string): boolean {
  return isIP(name) !== 0 || name === 'localhost' || name === hostname().toLowerCase();
}
