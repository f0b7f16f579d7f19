import assert from 'node:assert/strict';
import { BazelWorkspace, requireBazel } from '../fixtures/bazel.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { REQUESTS, measureMetrics } from '../fixtures/metrics.js';

const CONFIG = {
  http: { listen: '127.0.0.1:0' },
  mount: false,
  metrics: { labels: { team: { header: 'X-Team', values: ['web', 'ios'] } } },
};

describe('the metrics of Bazel 9', function () {
  this.timeout(300_000);
  const suite = new Cleanup();
  after(() => suite.run());

  it('gives the counts of a known Bazel build', async function () {
    requireBazel(this);
    const daemon = suite.add(await startDaemon({ config: CONFIG }));
    const workspace = suite.add(new BazelWorkspace());
    const build = async () => {
      await workspace.run(['clean']);
      const flags = [`--remote_cache=${daemon.url}`, '--remote_instance_name=local/known'];
      await workspace.run(['build', ...flags, '--remote_header=x-team=ios', '//:plain', '//:odd_name']);
    };
    const by = ['kind', 'method', 'status', 'team'];
    // Two actions. Each has an Action, a Command and an empty log, and there are three outputs.
    assert.deepEqual((await measureMetrics(daemon, build))(REQUESTS, by), {
      'ac get miss ios': 2,
      'cas contains hit ios': 2,
      'cas contains miss ios': 7,
      'cas put ok ios': 7,
      'ac put ok ios': 2,
    });
    assert.deepEqual((await measureMetrics(daemon, build))(REQUESTS, by), {
      'ac get hit ios': 2,
      'cas get hit ios': 3,
    });
  });
});
