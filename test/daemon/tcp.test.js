import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect as dial, createServer } from 'node:net';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { Code } from '#clientd/base/status-error.js';
import { parseListenAddress } from '#clientd/config/listen-address.js';
import { peerUser } from '#clientd/daemon/peer-user.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon, startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { skip } from '../fixtures/tools.js';

const addressOf = (daemon) => /TCP +grpc:\/\/(.*)/.exec(daemon.child.stdout)[1];

describe('grpc.listen', () => {
  const cleanup = new Cleanup();
  const config = { mount: false, grpc: { listen: '127.0.0.1:0' } };
  afterEach(() => cleanup.run());

  it("serves the daemon's own user the same cache as the socket", async () => {
    const daemon = cleanup.add(await startDaemon({ config }));
    const bytes = noise('tcp', 3_000_000);
    const digest = await cleanup.add(connect(addressOf(daemon))).put(bytes);
    assert.deepEqual(await cleanup.add(connect(daemon.socketPath)).read(digest), bytes);
    assert.deepEqual(await daemon.stop(), { code: 0, signal: null });
  });

  it('refuses another user, with the reason', async function () {
    if (process.getuid() !== 0) skip(this, 'only root can act as two users');
    requireOrdinaryUser(this);
    const daemon = cleanup.add(await startDaemon({ config, ordinaryUser: true }));
    const stranger = cleanup.add(connect(addressOf(daemon)));
    await assert.rejects(stranger.put('planted'), {
      code: Code.UNAUTHENTICATED,
      message: /only the user who runs it/,
    });
    const missing = await cleanup.add(connect(daemon.socketPath)).findMissing([digestOf('planted')]);
    assert.equal(missing.length, 1);
  });

  it('lets another user in as a guest, where that is asked for', async function () {
    if (process.getuid() !== 0) skip(this, 'only root can act as two users');
    requireOrdinaryUser(this);
    const sharing = { namespaces: [''], anonymous: 'read' };
    const daemon = cleanup.add(await startDaemon({ config: { ...config, sharing }, ordinaryUser: true }));
    const [owner, guest] = [daemon.socketPath, addressOf(daemon)].map((at) => cleanup.add(connect(at)));
    assert.equal(String(await guest.read(await owner.put('ours'))), 'ours');
    await assert.rejects(guest.read(await owner.put('mine', { instance: 'local' })), {
      code: Code.NOT_FOUND,
    });
    await assert.rejects(guest.put('planted'), { code: Code.PERMISSION_DENIED });
  });

  it('shows the metrics to another user only with a password, and counts their requests', async function () {
    if (process.getuid() !== 0) skip(this, 'only root can act as two users');
    requireOrdinaryUser(this);
    const daemon = cleanup.add(await createDaemon({ ordinaryUser: true }));
    const htpasswd = join(daemon.home, 'htpasswd');
    writeFileSync(htpasswd, `ann:${hashSync('secret', 4)}\n`);
    daemon.configure({
      mount: false,
      http: { listen: '127.0.0.1:0' },
      sharing: { namespaces: [''], htpasswd },
    });
    await daemon.start();
    const [url] = /http:\/\/127[\d.:]+/.exec(daemon.child.stdout);
    const headers = { authorization: `Basic ${btoa('ann:secret')}` };
    assert.equal((await fetch(`${url}/metrics`)).status, 401);
    await fetch(`${url}/entry`, { method: 'HEAD', headers });
    const page = await (await fetch(`${url}/metrics`, { headers })).text();
    assert.match(page, /^clientd_cache_requests_total\{kind="raw",method="contains",.*status="miss"\} 1$/m);
  });

  it('does not start on a port that is taken', async () => {
    const first = cleanup.add(await startDaemon({ config }));
    const second = cleanup.add(
      await createDaemon({ config: { ...config, grpc: { listen: addressOf(first) } } }),
    );
    await assert.rejects(
      second.start(),
      /cannot listen on 127.0.0.1:\d+ \(grpc.listen\): another program uses it/,
    );
  });

  it('takes an address in its usual spellings', () => {
    const spellings = ['8980', ':8980', 'localhost:8980', 'grpc://127.0.0.1:8980'];
    for (const text of spellings)
      assert.deepEqual(parseListenAddress(text), { host: '127.0.0.1', port: 8980 });
    assert.deepEqual(parseListenAddress('[::1]:1'), { host: '::1', port: 1 });
    assert.throws(() => parseListenAddress('127.0.0.1:65536'), /not an address/);
    assert.throws(() => parseListenAddress('127.example:1'), /neither an IP address/);
  });

  describe("a peer's user", () => {
    async function connection(host) {
      const server = createServer({ allowHalfOpen: true }).listen(0, '127.0.0.1');
      await once(server, 'listening');
      const client = dial(server.address().port, host);
      const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
      cleanup.add({ close: () => [server.close(), client.destroy(), accepted.destroy()] });
      return { client, accepted };
    }

    it('is known for an IPv4 socket', async () => {
      assert.equal(await peerUser((await connection('127.0.0.1')).accepted), process.getuid());
    });

    it("is known for an IPv6 socket that carries IPv4, as Java's do", async function () {
      const mapped = await connection('::ffff:127.0.0.1').catch((error) =>
        skip(this, `no IPv6 here (${error.code})`),
      );
      assert.equal(await peerUser(mapped.accepted), process.getuid());
    });

    it('is unknown, and not root, once the peer has closed', async () => {
      const { client, accepted } = await connection('127.0.0.1');
      assert.ok(accepted.remotePort);
      client.destroy();
      await once(accepted.resume(), 'end');
      assert.equal(await peerUser(accepted), undefined);
    });
  });
});
