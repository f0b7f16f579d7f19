import { Metadata } from '@grpc/grpc-js';
import { quote, unauthenticated } from '../base/status-error.js';
import { isHeaderValue } from '../config/header-syntax.js';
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
    // A caller's value is as it came, and the error of grpc-js would quote it.
    if (!values.every(isHeaderValue)) {
      throw unauthenticated(`the header ${quote(name)} is not one line of printable ASCII`);
    }
    for (const value of values) metadata.add(name, value);
  }
  return metadata;
}
