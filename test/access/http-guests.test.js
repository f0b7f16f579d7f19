import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { skip } from '../fixtures/tools.js';

describe('guests over HTTP', () => {
  const cleanup = new Cleanup();
  after(() => cleanup.run());

  it('gives another user shared blobs only, for a password, and never on behalf of a page', async function () {
    if (process.getuid() !== 0) skip(this, 'only root can act as two users');
    requireOrdinaryUser(this);
    const daemon = cleanup.add(await createDaemon({ ordinaryUser: true }));
    const htpasswd = join(daemon.home, 'users');
    writeFileSync(htpasswd, `ann:${hashSync('a', 4)}\n`);
    const clusters = { gone: { url: 'unix:/nonexistent/cluster', shared: true } };
    daemon.configure({
      mount: false,
      clusters,
      http: { listen: 0 },
      sharing: { namespaces: [''], htpasswd },
    });
    await daemon.start();
    const [url] = /http:\/\/[\d.:]+/.exec(daemon.child.stdout);
    const owner = cleanup.add(connect(daemon.socketPath));
    const [ours, mine] = [await owner.put('ours'), await owner.put('mine', { instance: 'local' })];
    const status = async (path, headers, method) => (await fetch(url + path, { headers, method })).status;
    const ann = { authorization: `Basic ${btoa('ann:a')}` };

    assert.equal(await status(`/cas/${ours.hash}`, ann), 200);
    assert.equal(await status(`/cas/${ours.hash}`), 401);
    assert.equal(await status(`/cas/${ours.hash}`, { authorization: `Basic ${btoa('ann:b')}` }), 401);
    assert.equal(await status(`/cas/${ours.hash}`, { ...ann, origin: 'http://other.example' }), 403);
    assert.equal(await status(`/local/cas/${mine.hash}`, ann), 403);
    for (const method of ['GET', 'HEAD']) assert.equal(await status(`/cas/${mine.hash}`, ann, method), 404);
    // Asking the cluster about a private blob would show, by its failure, that the store has it.
    assert.equal(await status(`/gone/cas/${mine.hash}`, ann), 404);
  });
});
