/** Set by gRPC or HTTP/2 themselves, or illegal there. */
const RESERVED =
  /^(grpc-.*|te|host|user-agent|content-(type|length)|connection|keep-alive|proxy-.*|transfer-encoding|upgrade|http2-settings)$/;

/** Whether a lower-case name can be that of a text header which we add to a call. */
export function isHeaderName(name: string): boolean {
  return /^[0-9a-z_.-]+$/.test(name) && !name.endsWith('-bin') && !RESERVED.test(name);
}

/** Check before grpc-js does: its error quotes the value. */
export function isHeaderValue(value: string): boolean {
  return /^[ -~]{1,32768}$/.test(value);
}
