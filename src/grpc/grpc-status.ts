import { Metadata, type StatusObject } from '@grpc/grpc-js';
import type { StatusError } from '../base/status-error.js';
import { encode, rpc } from '../reapi/messages.js';

/** Percent-encoding can triple a message, and clients refuse trailers over 8 KiB. */
const MAX_STATUS_MESSAGE_BYTES = 2000;

export function toGrpcStatus(error: StatusError): StatusObject {
  // Going through UTF-8 also replaces lone surrogates, on which grpc-js throws.
  const message = Buffer.from(error.message).toString('utf8', 0, MAX_STATUS_MESSAGE_BYTES);
  const metadata = new Metadata();
  if (error.details.length > 0) {
    const status = { code: error.code, message, details: [...error.details] };
    metadata.set('grpc-status-details-bin', encode(rpc.Status, status));
  }
  return { code: error.code, details: message, metadata };
}
