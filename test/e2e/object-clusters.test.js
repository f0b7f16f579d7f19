import { BazelWorkspace, requireBazel } from '../fixtures/bazel.js';
import { describeObjectCluster } from '../fixtures/object-cluster-suite.js';
import { startFolder, startNginx } from '../fixtures/object-servers.js';
import { requireFuse } from '../fixtures/tools.js';

const STORES = { 'a folder': startFolder, 'nginx with WebDAV': startNginx };

describe('a store of objects as a cluster', function () {
  this.timeout(300_000);
  let workspace;

  before(function () {
    requireBazel(this);
    requireFuse(this);
    workspace = new BazelWorkspace();
  });
  after(() => workspace?.close());

  for (const [name, startServer] of Object.entries(STORES)) {
    describe(name, () => describeObjectCluster(startServer, () => workspace));
  }
});
