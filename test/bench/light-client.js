// gRPC straight on node:http2. grpc-js costs a client more than any server here spends, and would be what is measured.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { connect as connectSocket } from 'node:net';

const PREFIX_BYTES = 5;
/** What Bazel's window grows to. */
const WINDOW_BYTES = 8 * 1024 * 1024;

/** A request as it goes on the wire. */
export function framed(method, request) {
  const message = method.requestSerialize(request);
  const prefix = Buffer.alloc(PREFIX_BYTES);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

/** Gives a function that takes a stream's chunks. */
function splitMessages(onMessage) {
  let parts = [];
  let heldBytes = 0;
  let neededBytes = PREFIX_BYTES;
  return (chunk) => {
    parts.push(chunk);
    heldBytes += chunk.length;
    if (heldBytes < neededBytes) return;
    let bytes = parts.length === 1 ? chunk : Buffer.concat(parts);
    for (;;) {
      neededBytes = PREFIX_BYTES + (bytes.length < PREFIX_BYTES ? 0 : bytes.readUInt32BE(1));
      if (bytes.length < neededBytes) break;
      onMessage(bytes.subarray(PREFIX_BYTES, neededBytes));
      bytes = bytes.subarray(neededBytes);
    }
    heldBytes = bytes.length;
    parts = heldBytes > 0 ? [bytes] : [];
  };
}

/** Connects to a server's `socketPath`, or else its loopback `port`. */
export async function connectLight({ socketPath, port }) {
  const session = connectHttp2('http://localhost', {
    createConnection: () => connectSocket(socketPath ?? { host: '127.0.0.1', port, noDelay: true }),
    settings: { initialWindowSize: WINDOW_BYTES },
    maxSessionMemory: 1024,
  });
  await once(session, 'remoteSettings');
  session.on('error', () => {}).setLocalWindowSize(WINDOW_BYTES);
  return {
    /** `requests` is the one framed request, or an iterable of them. Rejects unless the status is OK. */
    call: (method, requests, onResponse, headers = undefined) =>
      new Promise((resolve, reject) => {
        const stream = session.request({
          ':method': 'POST',
          ':path': method.path,
          'content-type': 'application/grpc',
          te: 'trailers',
          ...headers,
        });
        let status;
        const keep = (headers) => (status = headers);
        const take = splitMessages((message) => onResponse(method.responseDeserialize(message)));
        stream.on('response', keep).on('trailers', keep).on('error', reject).on('data', take);
        stream.on('end', () => {
          if (status?.['grpc-status'] === '0') resolve();
          else reject(new assert.AssertionError({ message: `${method.path}: ${status?.['grpc-message']}` }));
        });
        if (Buffer.isBuffer(requests)) stream.end(requests);
        else writeAll(stream, requests).catch(reject);
      }),
    close: () => session.destroy(),
  };
}

async function writeAll(stream, requests) {
  for (const request of requests) if (!stream.write(request)) await once(stream, 'drain');
  stream.end();
}
