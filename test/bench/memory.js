// Rows that pass one huge blob each way, and report the daemon's peak anonymous memory over idle.
import assert from 'node:assert/strict';
import { createHash, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { ByteStream } from '#clientd/reapi/methods.js';
import { Zstd } from '#clientd/reapi/zstd.js';
import { noise } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';

const MIB = 1024 * 1024;
const CHUNK_BYTES = 256 * 1024;
const SAMPLE_MS = 10;
const GOAL_MIB = 100;

function* chunksOf(sizeMib) {
  // Half of each chunk shrinks to nothing, and half not at all.
  const chunk = Buffer.concat([noise('memory', CHUNK_BYTES / 2)], CHUNK_BYTES);
  for (let position = 0; position < sizeMib * MIB; position += CHUNK_BYTES) yield chunk;
}

async function hashOf(chunks) {
  const hash = createHash('sha256');
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest('hex');
}

async function write(client, { digest, form, zstd }, instance) {
  const plain = chunksOf(digest.sizeBytes / MIB);
  async function* requests() {
    const resourceName = `${instance}/uploads/${randomUUID()}/${form}/${digest}`;
    let writeOffset = 0;
    for await (const data of zstd?.compress(plain) ?? plain) {
      yield { resourceName, writeOffset, data };
      writeOffset += data.length;
    }
    yield { writeOffset, finishWrite: true };
  }
  await client.clientStream(ByteStream.write, requests());
}

async function read(client, { digest, form, zstd }, instance) {
  async function* chunks() {
    const resourceName = `${instance}/${form}/${digest}`;
    for await (const { data } of client.serverStream(ByteStream.read, { resourceName })) yield data;
  }
  assert.equal(await hashOf(zstd?.decompress(chunks(), digest.sizeBytes) ?? chunks()), digest.hash);
}

function describe({ step, extraMib, durationMs }) {
  const verdict = `under ${GOAL_MIB} MiB: ${extraMib < GOAL_MIB ? 'met' : 'MISSED'}`;
  return `${step}: +${extraMib.toFixed(0)} MiB in ${(durationMs / 1000).toFixed(1)} s (${verdict})`;
}

function anonymousMib(pid) {
  return Number(/^RssAnon:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}

/** Runs `steps` on a fresh daemon. Each is measured against the memory that it had before the first. */
async function onNewDaemon(config, steps) {
  const daemon = await startDaemon({ config });
  const client = connect(daemon.socketPath, { 'grpc-node.flow_control_window': 4 * MIB });
  const idleMib = anonymousMib(daemon.pid);
  let peakMib;
  const sampler = setInterval(() => (peakMib = Math.max(peakMib, anonymousMib(daemon.pid))), SAMPLE_MS);
  const results = [];
  try {
    for (const [step, run] of Object.entries(steps)) {
      peakMib = idleMib;
      const startMs = performance.now();
      await run(client);
      results.push({ step, extraMib: peakMib - idleMib, durationMs: performance.now() - startMs });
      console.error(describe(results.at(-1)));
    }
    return results;
  } finally {
    clearInterval(sampler);
    client.close();
    await daemon.close();
  }
}

async function measureMemory(sizeMib, zstd) {
  const digest = Digest.parse(DigestFunction.SHA256, await hashOf(chunksOf(sizeMib)), sizeMib * MIB);
  const blob = { digest, zstd, form: zstd ? 'compressed-blobs/zstd' : 'blobs' };
  const alone = { mount: false, cache: { maxSize: `${2 * sizeMib + 64}MiB` } };
  const local = await onNewDaemon(alone, {
    'write to local': (client) => write(client, blob, 'local'),
    'read from local': (client) => read(client, blob, 'local'),
  });
  const cleanup = new Cleanup();
  try {
    const cluster = cleanup.add(await startDaemon({ config: alone }));
    const proxy = { ...alone, clusters: { far: cluster.url } };
    const up = await onNewDaemon(proxy, { 'write to a cluster': (client) => write(client, blob, 'far') });
    const down = await onNewDaemon(proxy, { 'read from a cluster': (client) => read(client, blob, 'far') });
    return [...local, ...up, ...down];
  } finally {
    await cleanup.run();
  }
}

function memoryRow(name, description, getZstd) {
  const report = async ({ options }) => (await measureMemory(options.blobMib, getZstd())).map(describe);
  return { name, description, report };
}

export const memoryRows = [
  memoryRow('memory', 'one huge blob each way, on local and through to a second clientd', () => undefined),
  memoryRow('memory-zstd', 'the same, with a client that uses zstd', () => Zstd.named('zstd')),
];
