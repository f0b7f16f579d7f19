import { once } from 'node:events';
import { chmodSync, lstatSync, unlinkSync } from 'node:fs';
import type { Server } from 'node:net';
import { StatusError, failedPrecondition, invalidArgument } from '../base/status-error.js';

/** `sockaddr_un.sun_path`, less its NUL. Node would cut a longer path short, and listen there. */
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

/** Listens on a socket that only this user can ever reach. The caller knows that no other server uses `path`. */
export async function listenOnPrivateSocket(server: Server, path: string): Promise<void> {
  try {
    const pathBytes = Buffer.byteLength(path);
    if (pathBytes > MAX_PATH_BYTES) {
      throw invalidArgument(
        `the path has ${pathBytes} bytes, and a unix socket's can have at most ${MAX_PATH_BYTES}`,
      );
    }
    removeStaleSocket(path);
    bindPrivately(server, path);
    await once(server, 'listening');
  } catch (cause) {
    server.close();
    throw StatusError.from(cause).during(`listening on ${path}`);
  }
}

function removeStaleSocket(path: string): void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return;
  if (!stats.isSocket()) throw failedPrecondition('something that is not a socket is there; move it away');
  unlinkSync(path);
}

function bindPrivately(server: Server, path: string): void {
  // The umask is every thread's. With 0o177, a folder made at this moment could not be entered, so the owner's
  // execute bit, which means nothing on a socket, is cleared afterwards instead.
  const umask = process.umask(0o077);
  try {
    server.listen({ path, exclusive: true });
  } finally {
    process.umask(umask);
  }
  if (server.listening) chmodSync(path, 0o600);
}
