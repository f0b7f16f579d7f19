import assert from 'node:assert/strict';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { splitWords } from '#clientd/cli/doctor/bazelrc.js';
import { flagsFor } from '../../fixtures/bazel.js';
import { createDaemon } from '../../fixtures/daemon.js';
import { requireFuse, requireTools, toolPath } from '../../fixtures/tools.js';
import { SMALL_CACHE, runDoctor } from './run-doctor.js';

const SERVICE = '--experimental_remote_output_service';
const PREFIX = `${SERVICE}_output_path_prefix`;

describe("clientd doctor, on Bazel's flags", function () {
  let daemon;
  let workspace;
  const write = (name, text, options) => writeFileSync(join(daemon.home, name), text, options);
  const examine = (args = [], bin = join(daemon.home, 'bin')) =>
    runDoctor(daemon, args, {
      cwd: join(workspace, 'package'),
      env: { HOME: daemon.home, PATH: `${bin}:/usr/bin:/bin` },
    });

  beforeEach(async function () {
    requireFuse(this);
    daemon = await createDaemon({ config: { cache: SMALL_CACHE } });
    workspace = join(daemon.home, 'ws');
    for (const folder of ['ws/package', 'bin']) mkdirSync(join(daemon.home, folder), { recursive: true });
    write('bin/bazel', '#!/bin/sh\n: >"$HOME/ran"\n', { mode: 0o755 });
    write('ws/MODULE.bazel', '');
    write('ws/.bazelrc', 'try-import %workspace%/absent\r\nimport %workspace%/more.rc\r\n');
    write('ws/more.rc', '');
    write(
      'fragment',
      flagsFor(daemon)
        .map((flag) => `build:clientd ${flag}\n`)
        .join(''),
    );
    write('.bazelrc', `import ${daemon.home}/fragment\n`);
  });
  afterEach(() => daemon?.close());

  const cases = [
    [
      '# build --disk_cache=/x\nbuild:other --disk_cache=/x\nbuild --remote_cache=unix:/old/clientd/grpc --remote_cache=',
      [],
    ],
    ['build:x --remote_executor \\\n unix:~/.cache/clientd/grpc', ['bazel-unexpanded-path']],
    [`build:clientd ${PREFIX}="$HOME/clientd/outputs"`, ['bazel-unexpanded-path']],
    ['build:clientd --remote_executor=unix:///old/bb_clientd/grpc', ['bazel-wrong-socket']],
    [`build:clientd ${PREFIX}=/old/bb_clientd/outputs`, ['bazel-wrong-prefix']],
    ['build:clientd --remote_executor=', ['bazel-service-without-cache']],
    ['common --config=disk\ncommon:disk --disk_cache /x', ['bazel-disk-cache']],
    ['build --remote_instance_name=nowhere', ['bazel-instance-name']],
    ['try-import ~/fragment', ['bazelrc-import']],
    ['import ../.bazelrc', ['bazelrc-import']],
  ];
  for (const [lines, expected] of cases) {
    it(`finds ${expected[0] ?? 'nothing'} in ${JSON.stringify(lines)}`, async () => {
      write('.bazelrc', `${lines}\n`, { flag: 'a' });
      assert.deepEqual((await examine()).others, expected);
    });
  }

  it("gives the file and line of a flag in the workspace's imports, under the config asked for", async () => {
    write('ws/more.rc', '\nbuild:ci --config=clientd \\\n -k\nbuild:ci --disk_cache=/x\n');
    const { findings } = await examine(['--bazel-config', 'ci', 'typo']);
    assert.equal(findings.at(-2).id, 'bazel-config-undefined');
    assert.match(findings.at(-1).message, /ws\/more\.rc:4: Bazel ignores --disk_cache/);
  });

  it('names a service with no mount', async () => {
    daemon.configure({ cache: SMALL_CACHE, mount: false });
    assert.deepEqual((await examine()).others, ['bazel-service-without-mount']);
  });

  it('names a version that is too old, without running Bazel', async () => {
    write('ws/.bazelversion', '7.1.2\n');
    assert.deepEqual((await examine()).others, ['bazel-too-old']);
    write('ws/.bazeliskrc', 'USE_BAZEL_VERSION=7.2.0\n');
    assert.deepEqual((await examine()).others, []);
    assert.ok(!existsSync(join(daemon.home, 'ran')));
  });

  it('reads the version out of a real Bazel', async function () {
    requireTools(this, 'bazel7');
    const { checks } = await examine([], dirname(toolPath('bazel7')));
    assert.match(checks.find(({ name }) => name === 'Bazel').summary, /^version 7\.\d+.*lead to the daemon$/);
  });
});

describe('splitWords', () => {
  it('gives back any words that were quoted', () => {
    const quote = (word) => `"${word.replace(/["\\]/g, '\\$&')}"`;
    const holds = (words) => assert.deepEqual(splitWords(`${words.map(quote).join(' ')} # x`), [...words]);
    fc.assert(fc.property(fc.array(fc.string()), holds), { seed: 1 });
  });
});
