import assert from 'node:assert/strict';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { startConnectProxy } from '../fixtures/connect-proxy.js';
import { TestAuthority, startTlsFront } from '../fixtures/tls.js';
import { Echo, call, startEcho, useChannels } from './channel-rig.js';

describe('a channel to a cluster', () => {
  const rig = useChannels();
  const startFront = async (options) => rig.add(await startTlsFront(rig.echo.url, options));
  const watch = (cluster) =>
    cluster.relay.receive('watch', Echo.watch, 'first', call())[Symbol.asyncIterator]();
  const fails = (cluster, code, message) => assert.rejects(cluster.ask(), { code, message });

  it('reaches a unix socket', async () => {
    const { url } = rig.add(await startEcho(`unix:${rig.home}/socket`));
    assert.equal(await rig.open({ url }).ask(), 'hello');
  });

  it('is UNAVAILABLE with its name while it is down', async () => {
    const cluster = rig.open({});
    await cluster.ask();
    rig.echo.close();
    await cluster.ask().catch(() => {});
    await fails(cluster, Code.UNAVAILABLE, /^cluster "main" .*ECONNREFUSED/);
  });

  describe('over TLS', () => {
    it('trusts its own CA, and says so when it does not', async () => {
      const { url, tls } = await startFront();
      assert.equal(await rig.open({ url, tls }).ask(), 'hello');
      await fails(rig.open({ url }), Code.UNAUTHENTICATED, /^cluster "main" .*not trusted .*tls\.ca/);
      const other = { ca: new TestAuthority().caFile };
      await fails(rig.open({ url, tls: other }), Code.UNAUTHENTICATED, /not trusted/);
    });

    it('checks the name in the certificate', async () => {
      const { url, tls } = await startFront({ hosts: ['cas.test'] });
      await fails(rig.open({ url, tls }), Code.UNAUTHENTICATED, /another name .*tls\.serverName/);
      assert.equal(await rig.open({ url, tls: { ...tls, serverName: 'cas.test' } }).ask(), 'hello');
    });

    it('names a missing or refused client certificate', async () => {
      const { url, caFile: ca } = await startFront({ requireClientCertificate: true });
      await fails(rig.open({ url, tls: { ca } }), Code.UNAUTHENTICATED, /client certificate/);
      const { certFile: cert, keyFile: key } = new TestAuthority().issue('stranger');
      await assert.rejects(rig.open({ url, tls: { ca, cert, key } }).ask(), /client certificate/);
    });

    it('names a file that is missing, empty or of another pair', async () => {
      const { url, tls, authority } = await startFront({ requireClientCertificate: true });
      const path = join(rig.home, 'file');
      const open = (keys) => rig.open({ url, tls: { ...tls, ...keys } });
      await fails(open({ ca: path }), Code.UNAUTHENTICATED, /file: no such file/);
      writeFileSync(path, '');
      for (const key of ['ca', 'cert', 'key'])
        await fails(open({ [key]: path }), Code.UNAUTHENTICATED, new RegExp(`tls.${key} .* is not`));
      await fails(open({ key: authority.issue('other').keyFile }), Code.UNAUTHENTICATED, /is not the key of/);
    });

    it('says when the cluster speaks plain text', () =>
      fails(
        rig.open({ url: rig.echo.url.replace('grpc', 'grpcs') }),
        Code.UNAVAILABLE,
        /does not speak TLS/,
      ));

    it('takes up a new certificate once the pair is whole, while calls go on', async () => {
      const { url, tls, authority, clientNames } = await startFront({ requireClientCertificate: true });
      const cluster = rig.open({ url, tls });
      const stream = cluster.relay.receive('download', Echo.watch, 'first', call())[Symbol.asyncIterator]();
      await stream.next();
      const next = authority.issue('renewed');
      const steps = [
        () => writeFileSync(tls.cert, readFileSync(next.certFile).subarray(0, 200)),
        () => copyFileSync(next.certFile, tls.cert),
        () => writeFileSync(tls.key, ''),
        () => copyFileSync(next.keyFile, tls.key),
      ];
      for (const step of steps) {
        assert.deepEqual(clientNames, ['client']);
        step();
        rig.skip(2000);
        assert.equal(await cluster.ask(), 'hello');
      }
      assert.deepEqual(clientNames, ['client', 'renewed']);
      rig.echo.watches[0].write('last');
      rig.echo.watches[0].end();
      assert.equal((await stream.next()).value, 'last');
      assert.ok((await stream.next()).done);
    });
  });

  describe('through a proxy', () => {
    it('tunnels TLS and plain text, and leaves the name to the proxy', async () => {
      const { port, targets } = rig.add(await startConnectProxy({ login: 'me:p@ss' }));
      const proxy = `http://me:p%40ss@127.0.0.1:${port}`;
      const front = await startFront({ hosts: ['cas.test'] });
      const secure = rig.open({ url: `cas.test:${front.port}`, tls: front.tls }, { HTTPS_PROXY: proxy });
      assert.equal(await secure.ask(), 'hello');
      assert.equal(await rig.open({ proxy }).ask(), 'hello');
      assert.deepEqual(targets, [`cas.test:${front.port}`, `127.0.0.1:${rig.echo.port}`]);
      assert.ok(rig.echo.seen.every((headers) => !headers['proxy-authorization']));
    });

    it('names the proxy and its answer, but not its password', async () => {
      const { port } = rig.add(await startConnectProxy({ login: 'me:right' }));
      const open = (password) => rig.open({ proxy: `http://me:${password}@127.0.0.1:${port}` });
      await fails(open('wrong'), Code.UNAUTHENTICATED, /^(?!.*wrong).*the proxy 127.0.0.1:\d+: .*407/);
      rig.echo.close();
      await fails(open('right'), Code.UNAVAILABLE, /^(?!.*right).*the proxy .*502/);
    });

    it('ends a silent call when pings go unanswered', async function () {
      this.timeout(20_000);
      const proxy = rig.add(await startConnectProxy());
      const stream = watch(rig.open({ proxy: `127.0.0.1:${proxy.port}`, keepalive: '1s' }));
      await stream.next();
      proxy.freeze();
      await assert.rejects(stream.next(), { code: Code.UNAVAILABLE });
    });
  });

  describe('with bounds', () => {
    it('holds a call back until a slot of its kind is free', async () => {
      const cluster = rig.open({ maxCalls: { executions: 1 } });
      const [first, second] = [watch(cluster), watch(cluster)];
      await first.next();
      const waiting = second.next();
      await cluster.ask();
      assert.equal(rig.echo.watches.length, 1);
      await first.return();
      assert.equal((await waiting).value, 'first');
    });

    it('reads while executions take every stream that the server allows a connection', async () => {
      const { url } = rig.add(await startEcho('127.0.0.1:0', { 'grpc.max_concurrent_streams': 2 }));
      const cluster = rig.open({ url });
      await Promise.all([watch(cluster).next(), watch(cluster).next()]);
      assert.equal(await cluster.ask(), 'hello');
    });
  });

  describe('streaming both ways', () => {
    async function chat(channel, requests, responses = []) {
      for await (const response of channel.bidiStream(Echo.chat, requests, call())) responses.push(response);
      return responses;
    }

    it("reaches the bes URL with the cluster's TLS", async () => {
      const { url, tls } = await startFront({ requireClientCertificate: true });
      const parts = Array.from({ length: 500 }, (_, index) => `part ${index}`);
      assert.deepEqual(await chat(rig.open({ bes: url, tls }).bes, parts), parts);
    });

    it('gives the responses that came before a failure', async () => {
      rig.echo.chat = (stream) => {
        for (const part of 'abc') stream.write(part);
        stream.emit('error', { code: Code.ABORTED, details: 'enough' });
      };
      const responses = [];
      await assert.rejects(chat(rig.open({}).relay, ['x'], responses), { code: Code.ABORTED });
      assert.deepEqual(responses, [...'abc']);
    });

    it("passes on the requests' own error", async () => {
      const error = new Error('mine');
      async function* requests() {
        yield 'a';
        throw error;
      }
      await assert.rejects(chat(rig.open({}).relay, requests()), (thrown) => thrown === error);
    });

    it('takes no more requests than the cluster reads', async () => {
      const started = new Promise((resolve) => (rig.echo.chat = resolve));
      let taken = 0;
      function* requests() {
        for (; taken < 1000; taken++) yield 'x'.repeat(100_000);
      }
      const responses = chat(rig.open({}).relay, requests());
      const stream = await started;
      await sleep(200);
      assert.ok(taken < 200, `took ${taken}`);
      stream.end();
      await responses;
    });
  });
});
