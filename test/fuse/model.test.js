// MODEL_SEQUENCES, MODEL_STEPS and MODEL_SEED choose the run. Sequence n has the seed MODEL_SEED + n.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { blobName, digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient, treeLocator } from '../fixtures/output-client.js';
import { requireTools, toolPath } from '../fixtures/tools.js';

const SEQUENCES = numberFromEnv('MODEL_SEQUENCES', 40);
const STEPS = numberFromEnv('MODEL_STEPS', 200);
const FIRST_SEED = numberFromEnv('MODEL_SEED', 1);

/** They share each restart. With four handles on each side, they stay under 1,024 descriptors. */
const SEQUENCES_PER_GROUP = 100;
const SILENCE_MS = 60_000;
/** Empty, kept in LMDB, and kept as files. */
const BLOBS = [0, 11, 5000, 40_000, 300_000].map((sizeBytes) => noise(`model ${sizeBytes}`, sizeBytes));
/** Each ends in a restart: only after one does the mount show what the daemon holds, not what the kernel cached. */
const STRETCHES = [true, false, true].map((kill, index, { length }) => ({
  kill,
  steps: Math.floor((STEPS + index) / length),
}));

function numberFromEnv(name, fallback) {
  const value = Number(process.env[name] ?? fallback);
  assert.ok(Number.isSafeInteger(value) && value >= 0, `${name} must be a whole number`);
  return value;
}

/** Answers model-worker.py. Each public method is one of its calls. */
class Conductor {
  currentSeed = undefined;
  #world;
  #output;
  #tree;
  #seeds = Array.from({ length: SEQUENCES }, (_, index) => FIRST_SEED + index);

  constructor(world) {
    this.#world = world;
  }

  async setup() {
    const { daemon, upstream } = this.#world;
    const blobFolder = join(daemon.home, 'blobs');
    mkdirSync(blobFolder);
    const blobs = [];
    for (const bytes of BLOBS) {
      blobs.push(blobName(await upstream.put(bytes)));
      writeFileSync(join(blobFolder, blobs.at(-1)), bytes);
    }
    const folder = { a: BLOBS[1], b: { c: { $file: BLOBS[2], isExecutable: true } }, d: { $link: 'b/c' } };
    this.#tree = treeLocator(await putFolder(upstream, folder));
    const plain = join(daemon.home, 'plain');
    return { mount: daemon.mountPath, plain, blobFolder, blobs, stretches: STRETCHES };
  }

  async group() {
    await this.#output?.clean();
    if (this.#seeds.length === 0) return null;
    this.#output = new OutputClient(this.#world.client, this.#world.daemon.mountPath);
    await this.#output.start();
    return { seeds: this.#seeds.splice(0, SEQUENCES_PER_GROUP), outputPath: this.#output.path };
  }

  progress({ seed }) {
    this.currentSeed = seed;
  }

  async restart({ kill }) {
    const complaints = this.#world.daemon.logLines.filter(({ msg }) =>
      /cannot finalize|reclaiming/.test(msg),
    );
    assert.deepEqual(complaints, []);
    // Else all that this build made would count as made between builds, and BatchStat would hide its digest.
    await this.#output.finish();
    await this.#world.restart({ kill });
    this.#output.client = this.#world.client;
    await this.#output.start();
  }

  async stage({ path, blob }) {
    await this.#output.stage({ [path]: blob === 'tree' ? this.#tree : digestOf(BLOBS[blob]) });
  }

  async finalize({ path, hash, size }) {
    const digest = Digest.parse(DigestFunction.SHA256, hash, size);
    await this.#output.finalize({ [path]: digest });
    assert.deepEqual(await this.digest({ path }), [size, hash], `the digest of ${path} once finalized`);
  }

  async digest({ path }) {
    const [found] = await this.#output.stat(path);
    return found instanceof Digest ? [found.sizeBytes, found.hash] : null;
  }

  fail({ steps, problem }) {
    throw new Error(`${problem}\nafter these steps:\n  ${steps.join('\n  ')}`);
  }
}

async function converse(socket, conductor) {
  socket.setTimeout(SILENCE_MS, () => socket.destroy(new Error(`no progress for ${SILENCE_MS} ms`)));
  try {
    for await (const line of createInterface({ input: socket })) {
      const request = JSON.parse(line);
      socket.write(`${JSON.stringify((await conductor[request.call](request)) ?? null)}\n`);
    }
  } catch (error) {
    const replay = `MODEL_SEED=${conductor.currentSeed} MODEL_SEQUENCES=1 MODEL_STEPS=${STEPS}`;
    throw new Error(`${replay}: ${error.message}`, { cause: error });
  }
}

describe('the writable tree, against a plain folder', () => {
  before(function () {
    requireTools(this, 'python3');
  });
  const world = useMountedDaemon({ ordinaryUser: true });

  it(`shows no difference in ${SEQUENCES} sequences of ${STEPS} steps`, async function () {
    this.timeout(120_000 + 20 * SEQUENCES * STEPS);
    const socketPath = join(world.daemon.home, 'model');
    const server = createServer().listen(socketPath);
    await once(server, 'listening');
    chmodSync(socketPath, 0o666);
    const source = readFileSync(new URL('model-worker.py', import.meta.url));
    const worker = world.daemon.spawn(toolPath('python3'), ['-X', 'utf8', '-', socketPath], {
      input: source,
    });
    try {
      const conversation = once(server, 'connection').then(([socket]) =>
        converse(socket, new Conductor(world)),
      );
      await Promise.race([conversation, worker.ended]);
      assert.equal((await worker.wait()).code, 0, worker.stderr);
    } finally {
      worker.kill('SIGKILL');
      server.close();
    }

    // By operation for those that succeeded, and by errno for the rest.
    const counts = JSON.parse(worker.stdout);
    const total = (names) => names.reduce((sum, name) => sum + counts[name], 0);
    const names = Object.keys(counts);
    assert.equal(total(names), SEQUENCES * STEPS);
    if (process.env.MODEL_SEQUENCES) console.log(counts);
    else assert.ok(total(names.filter((name) => !name.startsWith('E'))) > total(names) / 2, worker.stdout);
  });
});
