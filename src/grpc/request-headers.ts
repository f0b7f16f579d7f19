import type { IncomingHttpHeaders } from 'node:http2';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Headers } from '../reapi/call.js';

/** These describe one hop, and are not the caller's metadata. */
const TRANSPORT_HEADERS = new Set([
  'accept-encoding',
  'content-type',
  'grpc-accept-encoding',
  'grpc-encoding',
  'grpc-timeout',
  'te',
]);

const UNIT_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };

export function metadataOf(headers: IncomingHttpHeaders): Headers {
  const metadata = new Map<string, readonly (string | Buffer)[]>();
  for (const name in headers) {
    const value = headers[name];
    if (value === undefined || name.startsWith(':') || TRANSPORT_HEADERS.has(name)) continue;
    const values = Array.isArray(value) ? value : [value];
    metadata.set(name, name.endsWith('-bin') ? values.flatMap(decodeBinary) : values);
  }
  return metadata;
}

/** Repeated headers arrive joined by commas. */
function decodeBinary(joined: string): Buffer[] {
  return joined.split(',').map((value) => Buffer.from(value.trim(), 'base64'));
}

/** How long the caller will wait: Infinity if it does not say. */
export function timeoutMsOf(headers: IncomingHttpHeaders): number {
  const text = headers['grpc-timeout']?.toString();
  if (text === undefined) return Infinity;
  const [, count, unit = ''] = /^(\d+)(\D)$/.exec(text) ?? [];
  const unitMs = UNIT_MS[unit];
  if (unitMs === undefined) throw invalidArgument(`${quote(text)} is not a grpc-timeout`);
  return Number(count) * unitMs;
}
