import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { FrameRewriter } from './frame-rewriter.js';
import { CONNECTION_WINDOW_BYTES } from './limits.js';

type Done = (error?: Error | null) => void;

/**
 * A connection whose `:authority` headers are made legal. On a unix socket Bazel sends the socket's path there,
 * and `node:http2` answers its slashes with PROTOCOL_ERROR.
 */
export class AuthorityShim extends Duplex {
  constructor(private readonly socket: Socket) {
    // node:http2 stops reading while a write is blocked, so two such peers can wait on each other for ever.
    // Taking in all that flow control lets a client send breaks the tie.
    super({ readableHighWaterMark: 2 * CONNECTION_WINDOW_BYTES });
    const frames = new FrameRewriter();
    socket.on('data', (chunk: Buffer) => {
      frames.rewrite(chunk);
      if (!this.push(chunk)) socket.pause();
    });
    socket.on('error', () => this.destroy());
    socket.on('close', () => this.destroy());
  }

  override _read(): void {
    this.socket.resume();
  }

  override _writev(writes: { chunk: Buffer }[], done: Done): void {
    this.socket.cork();
    for (const [index, { chunk }] of writes.entries()) {
      this.socket.write(chunk, index === writes.length - 1 ? done : undefined);
    }
    this.socket.uncork();
  }

  override _final(done: Done): void {
    this.socket.destroySoon();
    done();
  }

  override _destroy(error: Error | null, done: Done): void {
    this.socket.destroy();
    done(error);
  }
}
