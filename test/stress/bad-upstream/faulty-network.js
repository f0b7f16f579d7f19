import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/**
 * Stands on loopback before a port and mistreats TCP connections. A fault is called with each chunk from the server
 * and its connection, which has `pass(bytes)`, `reset()`, `hangUp()` and `silence()`.
 */
export class FaultyNetwork {
  fault = undefined;
  #connections = new Set();
  #server;

  static async start(port) {
    const network = new FaultyNetwork();
    network.#server = createServer({ noDelay: true }, (client) => network.#join(client, port));
    await once(network.#server.listen(0, '127.0.0.1'), 'listening');
    return network;
  }

  get url() {
    return `grpc://127.0.0.1:${this.#server.address().port}`;
  }

  /** Without this, a silenced connection lasts until the client gives it up. */
  resetSilenced() {
    for (const connection of this.#connections) if (connection.isSilenced) connection.reset();
  }

  close() {
    this.#server.close();
    for (const connection of this.#connections) connection.reset();
  }

  #join(client, port) {
    const server = connect({ host: '127.0.0.1', port, noDelay: true });
    const connection = {
      isSilenced: false,
      pass: (bytes) => client.write(bytes),
      reset: () => client.destroyed || (client.writableEnded ? client.destroy() : client.resetAndDestroy()),
      hangUp: () => client.end(),
      silence: () => (connection.isSilenced = true),
    };
    this.#connections.add(connection);
    client.on('data', (chunk) => connection.isSilenced || server.write(chunk));
    server.on('data', (chunk) => {
      if (connection.isSilenced || !client.writable) return;
      if (this.fault) this.fault(chunk, connection);
      else connection.pass(chunk);
    });
    for (const socket of [client, server]) socket.on('error', () => {});
    server.on('close', () => connection.isSilenced || connection.hangUp());
    client.on('close', () => {
      this.#connections.delete(connection);
      server.destroy();
    });
  }
}
