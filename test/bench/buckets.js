// The cached build of builds.js, with an S3 server for a cluster.
import { flagsFor } from '../fixtures/bazel.js';
import { CLOUDS } from '../fixtures/clouds.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { FANOUT, cachedBuilds, sharedWorkspace } from './builds.js';

/** Bazel's client cannot sign a request, so its part of the bucket is open to all of loopback. */
function openToBazel({ client, bucket }) {
  const rule = { Effect: 'Allow', Principal: '*', Action: ['s3:GetObject', 's3:PutObject'] };
  const Statement = [{ ...rule, Resource: `arn:aws:s3:::${bucket}/bazel/*` }];
  return client.putBucketPolicy({
    Bucket: bucket,
    Policy: JSON.stringify({ Version: '2012-10-17', Statement }),
  });
}

async function setUp(bench) {
  const { cleanup } = bench;
  const minio = cleanup.add(await CLOUDS.s3.start());
  await openToBazel(minio);
  const link = cleanup.add(await startDelayProxy(minio.port, { roundTripMs: 40 }));
  const bazelAt = ({ port }) => [`--remote_cache=http://127.0.0.1:${port}/${minio.bucket}/bazel`];
  const daemonAt = async ({ port }) => {
    const cluster = { url: `s3://${minio.bucket}/clientd`, s3: { endpoint: `http://127.0.0.1:${port}` } };
    return cleanup.add(await startDaemon({ config: { clusters: { '': cluster } }, env: minio.env }));
  };

  // The two lay their keys out differently, so each fills its own part.
  const workspace = bench.shared(sharedWorkspace);
  const filler = await daemonAt(minio);
  await workspace.run(['clean']);
  for (const flags of [bazelAt(minio), [`--remote_cache=${filler.url}`]]) {
    await workspace.run(['build', ...flags, ...FANOUT]);
    await workspace.run(['clean']);
  }
  await filler.stop();

  const daemon = bench.watch(await daemonAt(link));
  const { sides } = cachedBuilds(bench, {
    clientd: flagsFor(daemon, { execution: false }),
    http: [...bazelAt(link), '--remote_download_all'],
  });
  const firstMs = await sides.clientd();
  return { sides, notes: () => [`clientd's first build, with an empty store: ${Math.round(firstMs)} ms`] };
}

export const s3Row = {
  name: 'bazel-s3-40ms',
  description:
    "the cached build on S3 at 40 ms, not for the first time, against Bazel's HTTP client fetching all",
  rounds: 3,
  warmUpRounds: 0,
  goals: { http: 1 / 2 },
  setUp,
};
