import assert from 'node:assert/strict';
import { BazelWorkspace, requireBazel } from '../fixtures/bazel.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startSideServices } from '../fixtures/side-services.js';

describe("Bazel 9's build events", function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  after(() => cleanup.run());

  it("reach a cluster's service through the socket, each acknowledged", async function () {
    requireBazel(this);
    const service = cleanup.add(await startSideServices());
    const clusters = { team: { url: service.url, bes: service.url } };
    const daemon = cleanup.add(await startDaemon({ config: { mount: false, clusters } }));
    const flags = [
      `--bes_backend=${daemon.url}`,
      '--bes_instance_name=team/app',
      '--bes_header=x-buildbuddy-api-key=k',
    ];
    const { stderr } = await cleanup.add(new BazelWorkspace()).run(['build', ...flags, '//:plain']);

    assert.doesNotMatch(stderr, /Build Event .* (failed|error)/i);
    const events = service.log.filter(({ method }) => method === 'publishBuildToolEventStream');
    assert.match(
      Buffer.concat(events.flatMap(({ request }) => request.$unknowns)).toString('latin1'),
      /plain\.txt/,
    );
    assert.equal(service.log.length - events.length, 4);
    const seen = service.log.map(
      ({ request, headers }) => `${request.projectId} ${headers['x-buildbuddy-api-key']}`,
    );
    assert.deepEqual(new Set(seen), new Set(['app k']));
  });
});
