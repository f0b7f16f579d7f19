import type { Http2Server } from 'node:http2';
import type { Server } from '@grpc/grpc-js';
import { CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES } from './limits.js';

/**
 * Lets clients send more than 64 KiB before they wait for us. grpc-js has the option for its clients only, so this
 * reaches for its private list of HTTP/2 servers. Without that list, uploads still work, more slowly.
 */
export function widenFlowControl(server: Server): void {
  const { http2Servers } = server as unknown as { http2Servers?: Map<Http2Server, unknown> };
  for (const http2Server of http2Servers?.keys() ?? []) {
    http2Server.updateSettings({ initialWindowSize: STREAM_WINDOW_BYTES });
    http2Server.on('session', (session) => session.setLocalWindowSize(CONNECTION_WINDOW_BYTES));
  }
}
