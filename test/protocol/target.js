import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { ByteStream } from '#clientd/reapi/methods.js';
import { noise } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { toolPath } from '../fixtures/tools.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;
/** What gRPC clients accept unless told otherwise. */
const ORDINARY_CLIENT = { 'grpc.max_receive_message_length': 4 * MIB };

/**
 * One route of a real daemon. `origin` is where the route's blobs live: the server itself, or for `local` the daemon.
 * With a server, the route `watched` leads there too, through `watcher`, which counts calls and injects faults.
 */
export class Target {
  #cleanup = new Cleanup();
  #blobCount = 0;

  async start(startServer) {
    const clusters = {};
    if (startServer) {
      this.server = this.#cleanup.add(await startServer());
      this.watcher = this.#cleanup.add(await FaultyCluster.start(this.server.url));
      Object.assign(clusters, { 'team/farm': this.server.url, watched: this.watcher.url });
    }
    this.instance = this.server ? 'team/farm' : 'local/team';
    this.daemon = this.#cleanup.add(await startDaemon({ config: { mount: false, clusters } }));
    this.client = this.connect();
    this.origin = this.server ? this.#cleanup.add(connect(this.server.address)) : this.client;
    this.originOptions = { instance: this.server ? '' : this.instance };
  }

  connect(channelOptions = ORDINARY_CLIENT) {
    return this.#cleanup.add(connect(this.daemon.url, channelOptions));
  }

  close() {
    return this.#cleanup.run();
  }

  /** Bytes that no other case uses. Half of them compress, so compressed and plain offsets differ. */
  fresh(sizeBytes) {
    const bytes = Buffer.alloc(sizeBytes, 'plain ');
    noise(this.#blobCount++, Math.ceil(sizeBytes / 2)).copy(bytes);
    return bytes;
  }

  /** Stores bytes behind the daemon's back, where there is such a place. */
  seed(bytes) {
    return this.origin.put(bytes, this.originOptions);
  }

  async assertStored(digest, bytes) {
    assertBytes(await this.origin.read(digest, this.originOptions), bytes);
  }

  async assertAbsent(digest) {
    assert.equal((await this.origin.findMissing([digest], this.originOptions)).length, 1);
    await rejectsWith(this.read(digest), 'NOT_FOUND');
  }

  unary(method, fields, options) {
    return this.client.unary(method, { instanceName: this.instance, ...fields }, options);
  }

  collect(method, fields, options) {
    return this.client.collect(method, { instanceName: this.instance, ...fields }, options);
  }

  put(bytes, options) {
    return this.client.put(bytes, { instance: this.instance, ...options });
  }

  read(digest, options) {
    return this.client.read(digest, { instance: this.instance, ...options });
  }

  async readCompressed(digest, fields) {
    const resourceName = `${this.instance}/compressed-blobs/zstd/${digest}`;
    const responses = await this.client.collect(ByteStream.read, { resourceName, ...fields });
    return Buffer.concat(responses.map(({ data }) => data));
  }

  /** Takes Digests, and gives the missing ones as text. */
  async findMissing(digests, options) {
    return (await this.client.findMissing(digests, { instance: this.instance, ...options })).map(String);
  }

  uploadName(digest, kind = 'blobs', uuid = randomUUID()) {
    return `${this.instance}/uploads/${uuid}/${kind}/${digest}`;
  }

  /** Gives `committed_size`. */
  async write(resourceName, data, options) {
    const requests = writeRequests(resourceName, data, options);
    return (await this.client.clientStream(ByteStream.write, requests)).committedSize;
  }

  async writeStatus(resourceName) {
    const { committedSize, complete } = await this.client.unary(ByteStream.queryWriteStatus, {
      resourceName,
    });
    return { committedSize, complete };
  }
}

export function* writeRequests(resourceName, data, { offset = 0, finish = true } = {}) {
  const chunkBytes = 16 * KIB;
  for (let start = 0; start === 0 || start < data.length; start += chunkBytes) {
    yield {
      resourceName: start === 0 ? resourceName : '',
      writeOffset: offset + start,
      data: data.subarray(start, start + chunkBytes),
      finishWrite: finish && start + chunkBytes >= data.length,
    };
  }
}

/** The reference program, so that the daemon's codec is not checked against itself. */
const zstd = (flag, input) => execFileSync(toolPath('zstd'), ['-qc', flag], { input, maxBuffer: 64 * MIB });
export const compress = (bytes) => zstd('-3', bytes);
export const decompress = (bytes) => zstd('-d', bytes);

/** A diff of megabytes would take minutes. */
export function assertBytes(actual, expected) {
  assert.equal(actual.length, expected.length);
  assert.ok(Buffer.compare(actual, expected) === 0, 'the bytes differ');
}

export function rejectsWith(promise, codeName, message = /./) {
  return assert.rejects(promise, (error) => {
    assert.equal(error.code, Code[codeName], `expected ${codeName}, not ${error.code}: ${error.message}`);
    assert.match(error.message, message);
    return true;
  });
}

/** Gives the result of `attempt` once it stops throwing. */
export async function eventually(attempt, timeoutMs = 20_000) {
  const deadlineMs = Date.now() + timeoutMs;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadlineMs) throw error;
      await sleep(50);
    }
  }
}
