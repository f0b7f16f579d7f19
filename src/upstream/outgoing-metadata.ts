import { Metadata } from '@grpc/grpc-js';
import type { Call } from '../reapi/call.js';
import { REQUEST_METADATA } from '../reapi/request-metadata.js';
import type { HeaderValues } from './credentials/credential.js';

const FORWARDED_HEADERS = [REQUEST_METADATA];

/** The one place that chooses the headers which a cluster sees. */
export function outgoingMetadata(call: Call, granted: HeaderValues): Metadata {
  const metadata = new Metadata();
  for (const name of FORWARDED_HEADERS) {
    for (const value of call.headers.get(name) ?? []) metadata.add(name, value);
  }
  for (const [name, values] of granted) {
    for (const value of values) metadata.add(name, value);
  }
  return metadata;
}
