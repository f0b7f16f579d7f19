import type { OutgoingHttpHeaders } from 'node:http2';
import type { StatusError } from '../base/status-error.js';
import { encode, rpc } from '../reapi/messages.js';

/** Percent-encoding can triple a message, and clients refuse trailers over 8 KiB. */
const MAX_STATUS_MESSAGE_BYTES = 2000;

/** The trailers that end a call: OK, unless there is an error. */
export function statusTrailers(error: StatusError | undefined): OutgoingHttpHeaders {
  if (!error) return { 'grpc-status': '0' };
  // Going through UTF-8 also replaces lone surrogates, on which encodeURI throws.
  const message = Buffer.from(error.message).toString('utf8', 0, MAX_STATUS_MESSAGE_BYTES);
  const trailers = { 'grpc-status': String(error.code), 'grpc-message': encodeURI(message) };
  if (error.details.length === 0) return trailers;
  const status = encode(rpc.Status, { code: error.code, message, details: [...error.details] });
  return { ...trailers, 'grpc-status-details-bin': status.toString('base64') };
}
