import grpc from '@grpc/grpc-js';
import { systemClock } from '#clientd/base/clock.js';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';
import { openCluster } from '#clientd/upstream/open-cluster.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { temporaryDirectory } from '../fixtures/temporary.js';

const method = (name, requestStream, responseStream) => ({
  path: `/test.Echo/${name}`,
  requestStream,
  responseStream,
  requestSerialize: (text) => Buffer.from(text),
  requestDeserialize: String,
  responseSerialize: (text) => Buffer.from(text),
  responseDeserialize: String,
});
export const Echo = {
  once: method('Once', false, false),
  watch: method('Watch', false, true),
  join: method('Join', true, false),
  chat: method('Chat', true, true),
};

export const call = (headers = {}, more = {}) => ({
  signal: new AbortController().signal,
  headers: new Map(Object.entries(headers).map(([name, value]) => [name, [value]])),
  ...more,
});

/**
 * A gRPC server that echoes. `seen` has each call's headers, `watches` the open Watch calls, and `judge` may give
 * an error for a call's headers.
 */
export async function startEcho(address = '127.0.0.1:0', options = {}) {
  const server = new grpc.Server(options);
  const echo = { seen: [], watches: [], judge: () => undefined, close: () => server.forceShutdown() };
  const guarded = (serve) => (stream, reply) => {
    const headers = stream.metadata.getMap();
    echo.seen.push(headers);
    const error = echo.judge(headers);
    if (!error) serve(stream, reply);
    else if (reply) reply(error);
    else stream.emit('error', error);
  };
  server.addService(Echo, {
    once: guarded(({ request }, reply) => reply(null, request)),
    watch: guarded((stream) => echo.watches.push(stream) && stream.write(stream.request)),
    join: guarded((stream, reply) => {
      let text = '';
      stream.on('data', (part) => (text += part)).on('end', () => reply(null, text));
    }),
    chat: guarded((stream) => (echo.chat ?? (() => stream.pipe(stream)))(stream)),
  });
  echo.port = await new Promise((resolve, reject) => {
    const bound = (error, port) => (error ? reject(error) : resolve(port));
    server.bindAsync(address, grpc.ServerCredentials.createInsecure(), bound);
  });
  echo.url = address.startsWith('unix:') ? address : `grpc://127.0.0.1:${echo.port}`;
  return echo;
}

/** For each test: an `echo` server, a `home`, a clock that `skip` moves, and `open` for a cluster's keys. */
export function useChannels() {
  const cleanup = new Cleanup();
  let skippedMs = 0;
  const clock = { ...systemClock, nowMs: () => Date.now() + skippedMs };
  const rig = {
    clock,
    add: (resource) => cleanup.add(resource),
    skip: (durationMs) => (skippedMs += durationMs),
    open(keys, env = {}) {
      const value = { clusters: { main: { url: rig.echo.url, ...keys } } };
      const { clusters } = parseConfig(value, 'test', findLocations({ HOME: rig.home }), env);
      const cluster = cleanup.add(openCluster(clusters[0], clock));
      return { ...cluster, ask: (headers) => cluster.relay.unary(Echo.once, 'hello', call(headers)) };
    },
  };
  beforeEach(async () => {
    skippedMs = 0;
    rig.home = temporaryDirectory('home');
    rig.echo = cleanup.add(await startEcho());
  });
  afterEach(() => cleanup.run());
  return rig;
}
