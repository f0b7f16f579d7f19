import { Metadata } from '@grpc/grpc-js';
import type { Call } from '../reapi/call.js';

const FORWARDED_HEADERS = ['build.bazel.remote.execution.v2.requestmetadata-bin'];

/** The one place that chooses the headers which a cluster sees. */
export function outgoingMetadata(call: Call): Metadata {
  const metadata = new Metadata();
  for (const name of FORWARDED_HEADERS) {
    for (const value of call.headers.get(name) ?? []) metadata.add(name, value);
  }
  return metadata;
}
