import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { compressionAlgorithms } from '@grpc/grpc-js';
import { pino } from 'pino';
import { Code, StatusError } from '#clientd/base/status-error.js';
import { GrpcServer } from '#clientd/grpc/grpc-server.js';
import { CONNECTION_WINDOW_BYTES, MAX_MESSAGE_BYTES, STREAM_WINDOW_BYTES } from '#clientd/grpc/limits.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { BazelOutputService, ByteStream, Capabilities, Execution } from '#clientd/reapi/methods.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { Flag, PREFACE, Type, frame, grpcMessage, headerFrames, literal } from './frames.js';

const MIB = 1024 * 1024;
const HUGE = Digest.parse(DigestFunction.SHA256, 'a'.repeat(64), 1024 * MIB);

function deferred() {
  let resolve;
  const promise = new Promise((settle) => (resolve = settle));
  return { promise, resolve };
}

/** Resolves with a counter's value once it has stopped growing. */
async function settled(read) {
  for (let before = -1; read() === 0 || read() !== before; await setTimeout(150)) before = read();
  return read();
}

// The routes here are fakes, which fail, stall and record. services.test.js has the real ones.
describe('GrpcServer', () => {
  let directory, path, server, client, route, routes, outputs, logged;

  beforeEach(async () => {
    directory = temporaryDirectory('grpc');
    path = join(directory, 'grpc');
    logged = [];
    route = { capabilities: async () => ({}), blobs: {} };
    routes = { resolve: () => route, relay: { isLogStream: () => false } };
    outputs = {};
    const log = pino({ level: 'trace' }, { write: (line) => logged.push(JSON.parse(line)) });
    server = new GrpcServer({ routes, outputs, log });
    await server.listenOnSocket(path);
    client = connect(path);
  });

  afterEach(async () => {
    client.close();
    await server.close();
  });

  const getCapabilities = (options) => client.unary(Capabilities.getCapabilities, {}, options);
  const failWith = (error) => (route.capabilities = () => Promise.reject(error));

  function onWaitExecution(watch) {
    routes.operationsOf = (upstreamName) => ({ operations: { watch }, upstreamName });
  }

  /** Makes GetCapabilities wait for its signal. */
  function stall() {
    const [started, aborted] = [deferred(), deferred()];
    route.capabilities = async ({ signal }) => {
      started.resolve();
      await once(signal, 'abort');
      aborted.resolve(signal.reason);
      throw signal.reason;
    };
    return { started: started.promise, aborted: aborted.promise };
  }

  function rawConnection() {
    const socket = net.connect(path).on('error', () => {});
    socket.resume().write(Buffer.concat([PREFACE, frame(Type.SETTINGS, 0, 0)]));
    return socket;
  }

  function rawCall(streamId, method, request, { authority = 'localhost', timeout, layout, isEnded = true }) {
    const block = Buffer.concat([
      literal(1, authority, { indexing: 'incremental' }),
      literal(':path', method.path),
      literal(':method', 'POST'),
      literal(':scheme', 'http'),
      literal('content-type', 'application/grpc'),
      ...(timeout ? [literal('grpc-timeout', timeout)] : []),
    ]);
    const message = grpcMessage(method.requestSerialize(request));
    const data = frame(Type.DATA, isEnded ? Flag.END_STREAM : 0, streamId, message);
    return Buffer.concat([headerFrames(streamId, block, layout), data]);
  }

  describe('its socket', () => {
    it("is the user's alone, whatever the umask, which stays as it was", async () => {
      const before = process.umask(0);
      try {
        const listening = server.listenOnSocket(join(directory, 'other'));
        assert.equal(statSync(join(directory, 'other')).mode & 0o777, 0o600);
        await listening;
      } finally {
        assert.equal(process.umask(before), 0);
      }
    });

    it('replaces one that a killed process left', async () => {
      const stale = join(directory, 'stale');
      const script = 'net.createServer().listen(process.argv[1], () => process.kill(process.pid, 9))';
      spawnSync(process.execPath, ['-e', script, stale]);
      assert.ok(statSync(stale).isSocket());
      await server.listenOnSocket(stale);
      client.close();
      client = connect(stale);
      await getCapabilities();
    });

    it('does not replace a file', async () => {
      const file = join(directory, 'notes');
      writeFileSync(file, 'mine');
      await assert.rejects(server.listenOnSocket(file), /notes: something that is not a socket/);
      await server.close();
      assert.equal(readFileSync(file, 'utf8'), 'mine');
    });

    it('takes the longest path that fits, and names the limit for a longer one', async () => {
      const longest = `${directory}/`.padEnd(107, 'x');
      await assert.rejects(server.listenOnSocket(`${longest}x`), /108 bytes.*at most 107/);
      assert.deepEqual(readdirSync(directory), ['grpc']);
      await server.listenOnSocket(longest);
      assert.ok(statSync(longest).isSocket());
    });

    it('names a path that it cannot bind', async () => {
      await assert.rejects(server.listenOnSocket(join(directory, 'no/grpc')), /listening on .*no\/grpc/);
    });
  });

  describe('close', () => {
    it('cancels running calls, drops silent connections and removes the socket', async () => {
      await once(
        net.connect(path).on('error', () => {}),
        'connect',
      );
      const { started, aborted } = stall();
      const failed = assert.rejects(getCapabilities(), { code: Code.UNAVAILABLE });
      await started;
      await server.close();
      await failed;
      assert.equal((await aborted).code, Code.CANCELLED);
      assert.equal(existsSync(path), false);
      assert.deepEqual(logged, []);
    });

    it('gives up on a handler that ignores its signal', async () => {
      const started = deferred();
      route.capabilities = () => new Promise(() => started.resolve());
      const failed = assert.rejects(getCapabilities(), { code: Code.UNAVAILABLE });
      await started.promise;
      await server.close();
      await failed;
      assert.match(logged[0].msg, /still ran/);
    });
  });

  describe(':authority', () => {
    const cases = [
      ['/home/me/.cache/clientd/grpc', undefined],
      ['/home/zoë b/grpc', undefined],
      ['../clientd/grpc', undefined],
      ['grpc', undefined],
      ['tmp%2Fclientd%2Fgrpc', undefined],
      ['localhost', 'localhost'],
      ['remote.example.com:8980', 'remote.example.com:8980'],
      ['[::1]:80', '[::1]:80'],
    ];
    for (const [authority, host] of cases) {
      it(`takes ${authority} for ${host ? 'a host' : 'the socket'}, call after call`, async () => {
        const socket = rawConnection();
        const layouts = [{}, { hasPriority: true }, { padding: 9, cuts: [4, 8] }];
        for (const [index, layout] of layouts.entries()) {
          const resolved = deferred();
          routes.resolve = (...names) => (resolved.resolve(names), route);
          const request = { instanceName: 'a/b' };
          socket.write(rawCall(2 * index + 1, Capabilities.getCapabilities, request, { authority, layout }));
          assert.deepEqual(await resolved.promise, ['a/b', host]);
        }
      });
    }

    it('drops a connection that is not HTTP/2, and serves the next', async () => {
      const socket = net.connect(path).on('error', () => {});
      socket.resume().write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
      await new Promise((resolve) => socket.once('close', resolve));
      await getCapabilities();
    });
  });

  describe('a call', () => {
    it('carries its headers, and is not aborted once it has ended well', async () => {
      let seen;
      route.capabilities = async (call) => ((seen = call), {});
      await getCapabilities({ headers: { authorization: 'Bearer x', 'trace-bin': Buffer.of(0, 255) } });
      await server.close();
      assert.deepEqual(seen.headers.get('authorization'), ['Bearer x']);
      assert.deepEqual(seen.headers.get('trace-bin'), [Buffer.of(0, 255)]);
      assert.equal(seen.signal.aborted, false);
    });

    it('aborts when the client cancels', async () => {
      const { started, aborted } = stall();
      const controller = new AbortController();
      const failed = assert.rejects(getCapabilities({ signal: controller.signal }), { code: Code.CANCELLED });
      await started;
      controller.abort();
      await failed;
      assert.equal((await aborted).code, Code.CANCELLED);
    });

    it('aborts at its deadline, with no help from the client', async () => {
      const { aborted } = stall();
      rawConnection().write(rawCall(1, Capabilities.getCapabilities, {}, { timeout: '300m' }));
      assert.equal((await aborted).code, Code.DEADLINE_EXCEEDED);
    });

    it('aborts a response stream whose client never half-closes', async () => {
      const aborted = deferred();
      onWaitExecution(async function* (_request, { signal }) {
        yield await once(signal, 'abort').then(() => (aborted.resolve(signal.reason), {}));
      });
      rawConnection().write(rawCall(1, Execution.waitExecution, {}, { timeout: '300m', isEnded: false }));
      assert.equal((await aborted.promise).code, Code.DEADLINE_EXCEEDED);
    });

    it('is released when a burst of cancels ends its connection', async () => {
      let [started, released] = [0, 0];
      onWaitExecution(async function* ({ name }, { signal }) {
        started++;
        try {
          yield { name };
          await setTimeout(60_000, undefined, { signal });
        } finally {
          released++;
        }
      });
      const socket = rawConnection();
      const ids = Array.from({ length: 1500 }, (_, index) => 2 * index + 1);
      socket.write(Buffer.concat(ids.map((id) => rawCall(id, Execution.waitExecution, {}, {}))));
      while (started < ids.length) await setTimeout(20);
      const cancel = Buffer.of(0, 0, 0, http2.constants.NGHTTP2_CANCEL);
      socket.write(Buffer.concat(ids.map((id) => frame(Type.RST_STREAM, 0, id, cancel))));
      while (released < ids.length) await setTimeout(20);
      await getCapabilities();
      assert.deepEqual(logged, []);
    });

    it("gives a stream's responses, then its failure with the details", async () => {
      const detail = {
        type_url: 'type.googleapis.com/google.rpc.PreconditionFailure',
        value: Buffer.of(1, 2),
      };
      onWaitExecution(async function* ({ name }) {
        yield { name };
        throw new StatusError(Code.FAILED_PRECONDITION, 'input é is 100% gone', { details: [detail] });
      });
      const operations = client.serverStream(Execution.waitExecution, { name: 'op' });
      assert.equal((await operations.next()).value.name, 'op');
      const error = await operations.next().catch((error) => error);
      assert.equal(error.code, Code.FAILED_PRECONDITION);
      assert.equal(error.message, 'input é is 100% gone');
      assert.deepEqual(
        error.details.map(({ type_url, value }) => ({ type_url, value })),
        [detail],
      );
    });

    it('sends a message that is too long, or not Unicode, as far as it can', async () => {
      failWith(new StatusError(Code.NOT_FOUND, `\ud800${'é'.repeat(100_000)}`));
      await assert.rejects(getCapabilities(), {
        code: Code.NOT_FOUND,
        message: /^\ufffdé{900,1000}\ufffd?$/,
      });
    });

    it('logs an unexpected error, and no header', async () => {
      const headers = { authorization: 'Bearer hunter2' };
      failWith(Object.assign(new TypeError('a bug'), { metadata: headers }));
      await assert.rejects(getCapabilities({ headers }), { code: Code.INTERNAL, message: 'a bug' });
      assert.equal(logged[0].level, 50);
      assert.match(logged[0].stack, /TypeError: a bug/);
      assert.doesNotMatch(JSON.stringify(logged), /hunter2/);
    });

    it('refuses a request that does not decode, in each kind of call', async () => {
      const broken = (method) => ({ ...method, requestSerialize: () => Buffer.of(0x0a, 0x7f) });
      const refusal = { code: Code.INVALID_ARGUMENT, message: /not a valid .*Request message/ };
      await assert.rejects(client.unary(broken(Capabilities.getCapabilities), {}), refusal);
      await assert.rejects(client.collect(broken(ByteStream.read), {}), refusal);
      await assert.rejects(client.clientStream(broken(ByteStream.write), [{}]), refusal);
    });

    it('refuses a read with no request', async () => {
      await assert.rejects(client.clientStream(ByteStream.read, []), { code: Code.INVALID_ARGUMENT });
    });

    it('takes a message of 16 MiB and no more', async () => {
      const ofSize = (sizeBytes) => ({ instanceName: 'x'.repeat(sizeBytes - 5) });
      await client.unary(Capabilities.getCapabilities, ofSize(MAX_MESSAGE_BYTES));
      await assert.rejects(client.unary(Capabilities.getCapabilities, ofSize(MAX_MESSAGE_BYTES + 1)), {
        code: Code.RESOURCE_EXHAUSTED,
      });
    });

    it('takes compressed messages, up to 16 MiB once expanded', async () => {
      for (const algorithm of [compressionAlgorithms.gzip, compressionAlgorithms.deflate]) {
        client.close();
        client = connect(path, { 'grpc.default_compression_algorithm': algorithm });
        let seen;
        routes.resolve = (instanceName) => ((seen = instanceName), route);
        await client.unary(Capabilities.getCapabilities, { instanceName: 'abc'.repeat(1000) });
        assert.equal(seen, 'abc'.repeat(1000));
        const huge = { instanceName: 'x'.repeat(MAX_MESSAGE_BYTES) };
        await assert.rejects(client.unary(Capabilities.getCapabilities, huge), {
          code: Code.RESOURCE_EXHAUSTED,
        });
      }
    });

    it('names a method that it does not have', async () => {
      const unknown = { ...Capabilities.getCapabilities, path: '/a.B/C' };
      await assert.rejects(client.unary(unknown, {}), { code: Code.UNIMPLEMENTED, message: /a\.B\/C/ });
    });

    it('refuses broken framing and headers, and what is not gRPC', async () => {
      const session = http2.connect('http://localhost', { createConnection: () => net.connect(path) });
      const answerTo = async (body, headers) => {
        const usual = {
          ':method': 'POST',
          ':path': Capabilities.getCapabilities.path,
          'content-type': 'application/grpc',
        };
        const [answer] = await once(session.request({ ...usual, ...headers }).end(body), 'response');
        return `${answer[':status']} ${answer['grpc-status']} ${decodeURI(answer['grpc-message'])}`;
      };
      const empty = grpcMessage(Buffer.alloc(0));
      assert.match(await answerTo(Buffer.of(0, 0, 0, 0, 2, 10)), /^200 3 .*middle of a message/);
      assert.match(await answerTo(Buffer.concat([empty, empty])), /^200 3 .*more than one request/);
      assert.match(await answerTo(empty, { 'grpc-timeout': 'soon' }), /^200 3 .*"soon"/);
      assert.match(
        await answerTo(Buffer.of(1, 0, 0, 0, 1, 0), { 'grpc-encoding': 'lz4' }),
        /^200 12 .*"lz4"/,
      );
      assert.match(await answerTo(Buffer.of(1, 0, 0, 0, 1, 0), { 'grpc-encoding': 'gzip' }), /^200 3 .*gzip/);
      assert.match(await answerTo(empty, { 'content-type': 'text/plain' }), /^415/);
      session.destroy();
    });

    it('reaches each method of the Output Service', async () => {
      const reached = [];
      for (const [name, method] of Object.entries(BazelOutputService)) {
        const empty = name === 'batchStat' ? [] : {};
        outputs[name] = async (request) => (reached.push(request.constructor.name.toLowerCase()), empty);
        await client.unary(method, {});
        assert.deepEqual(reached.splice(0), [`${name.toLowerCase()}request`]);
      }
    });
  });

  describe('flow control', () => {
    it('announces wide windows', async () => {
      const session = http2.connect('http://localhost', { createConnection: () => net.connect(path) });
      const [settings] = await once(session, 'remoteSettings');
      await new Promise((resolve) => session.ping(resolve));
      assert.equal(settings.initialWindowSize, STREAM_WINDOW_BYTES);
      assert.equal(session.state.remoteWindowSize, CONNECTION_WINDOW_BYTES);
      session.destroy();
    });

    it('stops reading for a client that does not, and lets go when it leaves', async () => {
      let chunks = 0;
      const released = deferred();
      route.blobs.read = async function* () {
        try {
          for (; chunks < 1024; chunks++) yield Buffer.alloc(MIB);
        } finally {
          released.resolve();
        }
      };
      const socket = rawConnection();
      socket.write(rawCall(1, ByteStream.read, { resourceName: `blobs/${HUGE}` }, {}));
      assert.ok((await settled(() => chunks)) <= 2);
      socket.destroy();
      await released.promise;
      assert.ok(chunks <= 2);
    });

    it('holds back a writer while the route is slow, and tells the route when it leaves', async () => {
      const failure = deferred();
      route.blobs.write = async (_digest, chunks, { signal }) => {
        await once(signal, 'abort');
        try {
          for await (const chunk of chunks) assert.ok(chunk.length > 0);
        } catch (error) {
          failure.resolve(error);
        }
      };
      let sentBytes = 0;
      function* requests() {
        const data = Buffer.alloc(64 * 1024);
        for (; sentBytes < HUGE.sizeBytes; sentBytes += data.length) {
          yield { resourceName: `uploads/u/blobs/${HUGE}`, writeOffset: sentBytes, data };
        }
      }
      const controller = new AbortController();
      const writing = client.clientStream(ByteStream.write, requests(), { signal: controller.signal });
      assert.ok((await settled(() => sentBytes)) < 8 * MIB);
      controller.abort();
      await assert.rejects(writing, { code: Code.CANCELLED });
      assert.ok((await failure.promise) instanceof StatusError);
    });

    it('moves large blobs both ways at once on one connection', async () => {
      client.close();
      client = connect(path, { 'grpc-node.flow_control_window': 16 * MIB });
      const bytes = Buffer.alloc(8 * MIB, 'clientd');
      let receivedBytes = 0;
      // On a local route, a blob that can be read would end its writes early.
      route.cluster = 'far';
      route.blobs.read = async function* () {
        yield bytes;
      };
      route.blobs.write = async (_digest, chunks) => {
        for await (const chunk of chunks) receivedBytes += chunk.length;
      };
      const digest = Digest.of(DigestFunction.SHA256, bytes);
      const both = () => [client.put(bytes, { digest }), client.read(digest)];
      const [, copy] = await Promise.all([1, 2, 3, 4].flatMap(both));
      assert.ok(copy.equals(bytes));
      assert.equal(receivedBytes, 4 * bytes.length);
    });

    it('ends a write early when the route needs no bytes', async () => {
      route.blobs.write = async () => {};
      async function* requests() {
        yield { resourceName: `uploads/u/blobs/${HUGE}`, data: Buffer.alloc(10) };
        await new Promise(() => {});
      }
      const response = await client.clientStream(ByteStream.write, requests());
      assert.equal(response.committedSize, HUGE.sizeBytes);
    });
  });
});
