import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { StatusError } from '#clientd/base/status-error.js';
import { digestOf } from '../../fixtures/blobs.js';
import { startCasd } from '../../fixtures/casd.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { startDaemon } from '../../fixtures/daemon.js';
import { FaultyCluster } from '../../fixtures/faulty-cluster.js';
import { connect } from '../../fixtures/grpc-client.js';
import { eventually } from '../../fixtures/mounted-daemon.js';
import { Random } from '../random.js';
import { FAULTS } from './faults.js';
import { FaultyNetwork } from './faulty-network.js';
import { MountError, TASKS } from './tasks.js';

const RETRY_FOR_MS = 2000;
const EXISTENCE_FOR_MS = 1000;
/** The longest that a caller may wait with nothing arriving. */
const BOUNDS_MS = {
  // docs/cas.md: `mount.retryFor`, and half a second for the kernel's repeat of the read.
  mount: RETRY_FOR_MS + 500,
  // docs/clusters.md: a try of 60 s, and another that starts within 2 s of its end.
  socket: 122_000,
};
/** A connection that was silenced as it opened is given up after 10 s. */
const RECOVERY_BOUND_MS = 10_000;
const MAX_RUNNING_TASKS = 64;
const TASK_INTERVAL_MS = 40;
const WATCH_INTERVAL_MS = 20;

/**
 * Each round has every fault once. In the full form, the daemon must end stalls by itself, which takes a minute.
 * The slack is for starting a program, and for a busy machine.
 */
const SHORT = { rounds: 1, maxSpellMs: 400, maxRepeats: 20, slackMs: 20_000 };
const FULL = { rounds: 4, maxSpellMs: 2500, maxRepeats: 300, stallingRounds: 2, slackMs: 3000 };

const isRefusal = (error) => error instanceof StatusError || error instanceof MountError;
const seconds = (durationMs) => `${(durationMs / 1000).toFixed(1)} s`;

function shuffled(items, random) {
  const left = [...items];
  return items.map(() => left.splice(random.between(0, left.length - 1), 1)[0]);
}

/** Runs tasks through the daemon while faults come and go, and keeps the score. */
class Storm {
  spells = 0;
  succeeded = 0;
  /** Of tasks, as `{ kind, number }`. */
  refused = [];
  /** Uploads that were acknowledged while the cluster was offline. */
  queued = [];
  longestWaitMs = { mount: 0, socket: 0 };
  #world;
  #seed;
  #slackMs;
  #tasksMade = 0;
  #deceivedUntilMs = -Infinity;
  #violation;

  constructor(world, seed, slackMs) {
    this.#slackMs = slackMs;
    this.#world = world;
    this.#seed = seed;
  }

  newTask(kind) {
    return { kind, number: this.#tasksMade++ };
  }

  /** Resolves when the faults are over, with a promise of the end of the tasks that still run. */
  async rage(form) {
    const isOver = new AbortController();
    const load = this.#load(isOver.signal);
    const { random } = this.#world;
    for (let round = 0; round < form.rounds; round++) {
      const mayStall = round < (form.stallingRounds ?? Infinity);
      for (const fault of shuffled(FAULTS, random)) {
        if (this.#violation || (fault.outlastsItsSpell && !mayStall)) continue;
        await this.#spell(fault, random.between(form.maxSpellMs / 2, form.maxSpellMs));
        await sleep(random.between(0, form.maxSpellMs / 4));
      }
    }
    isOver.abort();
    return { load };
  }

  /** Gives the refusal, if there was one. */
  async attempt({ kind, number }) {
    const task = TASKS[kind](new Random(this.#seed, `task ${number}`));
    const startedAtMs = performance.now();
    const wasDeceived = () => this.#deceivedUntilMs > startedAtMs;
    const outagesBefore = this.#timesLogged(/is back/);
    const wasOffline = async () => {
      // The log comes through a pipe, and may lag behind the answer.
      const isLogged = () => this.#timesLogged(/is offline;/) > outagesBefore;
      return eventually('an outage', isLogged, 1000).then(isLogged, isLogged);
    };
    const context = { ...this.#world, wasDeceived, wasOffline, queued: this.queued };
    try {
      await Promise.all(task.blobs.map((bytes) => this.#world.upstream.put(bytes)));
      await this.#withinBound(kind, task, task.run(context));
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return error;
    }
  }

  #timesLogged(pattern) {
    return this.#world.daemon.child.stderr.split(pattern).length - 1;
  }

  async assertDelivered() {
    const owed = this.queued.filter(({ wasDeceived }) => !wasDeceived()).map(({ digest }) => digest);
    const isDelivered = async () => (await this.#world.upstream.findMissing(owed)).length === 0;
    if (owed.length > 0) await eventually('the queued uploads reach the server', isDelivered, 60_000);
  }

  async #spell(fault, durationMs) {
    const { cluster, network } = this.#world;
    this.spells++;
    if (fault.deceives) this.#deceivedUntilMs = Infinity;
    await fault.begin(this.#world);
    await sleep(durationMs);
    await fault.end?.(this.#world);
    cluster.heal();
    cluster.log = [];
    network.fault = undefined;
    if (fault.deceives) this.#deceivedUntilMs = performance.now() + EXISTENCE_FOR_MS;
  }

  /** New tasks, and repeats of refused ones, which would meet whatever a fault left in the cache. */
  async #load(signal) {
    const random = new Random(this.#seed, 'load');
    const running = new Set();
    const score = async (task) => {
      if (await this.attempt(task)) this.refused.push(task);
      else this.succeeded++;
    };
    for (; !signal.aborted; await sleep(TASK_INTERVAL_MS)) {
      if (running.size >= MAX_RUNNING_TASKS) continue;
      const isRepeat = random.chance(0.2) && this.refused.length > 0;
      const task = isRepeat
        ? random.pick(this.refused.slice(-8))
        : this.newTask(random.pick(Object.keys(TASKS)));
      const ended = score(task)
        .catch((error) => (this.#violation ??= error))
        .finally(() => running.delete(ended));
      running.add(ended);
    }
    await Promise.all(running);
    if (this.#violation) throw this.#violation;
  }

  /** A download may take any time while it moves, so the wait starts again when the server sends some of it. */
  async #withinBound(kind, { blobs, isInMount }, work) {
    const door = isInMount ? 'mount' : 'socket';
    const digests = blobs.map((bytes) => digestOf(bytes));
    const served = () => digests.reduce((sum, digest) => sum + this.#world.cluster.bytesServed(digest), 0);
    let latest = { bytes: served(), atMs: performance.now() };
    let timer;
    const overdue = new Promise((_, reject) => {
      timer = setInterval(() => {
        const waitMs = performance.now() - latest.atMs;
        if (served() !== latest.bytes) latest = { bytes: served(), atMs: performance.now() };
        this.longestWaitMs[door] = Math.max(this.longestWaitMs[door], waitMs);
        if (waitMs > BOUNDS_MS[door] + this.#slackMs)
          reject(
            new Error(`${kind} has waited ${seconds(waitMs)}; the bound is ${seconds(BOUNDS_MS[door])}`),
          );
      }, WATCH_INTERVAL_MS);
    });
    await Promise.race([work, overdue]).finally(() => clearInterval(timer));
  }
}

async function startWorld(cleanup, seed) {
  const casd = cleanup.add(await startCasd());
  const upstream = cleanup.add(connect(casd.address, { 'grpc.max_reconnect_backoff_ms': 100 }));
  const cluster = cleanup.add(await FaultyCluster.start(casd.url));
  const network = cleanup.add(await FaultyNetwork.start(cluster.port));
  const config = {
    clusters: { '': { url: network.url, keepalive: '1s' } },
    cache: { maxSize: '256MiB', existenceFor: `${EXISTENCE_FOR_MS}ms` },
    mount: { retryFor: `${RETRY_FOR_MS}ms` },
  };
  const daemon = cleanup.add(await startDaemon({ config }));
  assert.ok(await daemon.isMounted(), daemon.child.stdout);
  const client = cleanup.add(connect(daemon.socketPath));
  let endStalls;
  const stallsEnded = new Promise((resolve) => (endStalls = resolve));
  const random = new Random(seed, 'faults');
  return { casd, upstream, cluster, network, daemon, client, random, stallsEnded, endStalls };
}

async function assertHealed(storm, form) {
  for (const kind of Object.keys(TASKS)) assert.ifError(await storm.attempt(storm.newTask(kind)));
  const repeats = [...new Set(storm.refused)].slice(-form.maxRepeats);
  for (const task of repeats) {
    // A download that broke off is resumed, and only its end shows that its first part was a lie.
    if (await storm.attempt(task)) assert.ifError(await storm.attempt(task));
  }
  return repeats.length;
}

export const badUpstream = {
  name: 'bad-upstream',
  description:
    'a cluster that drops, stalls, resets, lies and restarts causes no wrong byte and no long wait',

  async run({ isShort, seed }) {
    const form = isShort ? SHORT : FULL;
    const cleanup = new Cleanup();
    try {
      const world = await startWorld(cleanup, seed);
      const storm = new Storm(world, seed, form.slackMs);
      const { load } = await storm.rage(form);
      const healedAtMs = performance.now();
      if (isShort) {
        world.endStalls();
        world.network.resetSilenced();
      }
      const works = async () => !(await storm.attempt(storm.newTask('Write')));
      const recovery = eventually('an upload works again', works, RECOVERY_BOUND_MS + form.slackMs);
      const [recoveryMs] = await Promise.all([recovery.then(() => performance.now() - healedAtMs), load]);
      await sleep(EXISTENCE_FOR_MS);
      await storm.assertDelivered();
      const repeats = await assertHealed(storm, form);

      assert.equal(world.daemon.child.status, undefined, world.daemon.child.stderr.slice(-4000));
      assert.ok(storm.refused.length > 0, 'no fault reached a client');
      return [
        `${storm.spells} spells of ${FAULTS.length} kinds of fault`,
        `${storm.succeeded} tasks got right answers, ${storm.refused.length} an error, none a wrong byte`,
        ...Object.entries(storm.longestWaitMs).map(
          ([door, waitMs]) =>
            `longest wait on the ${door}: ${seconds(waitMs)} (bound ${seconds(BOUNDS_MS[door])})`,
        ),
        `working ${seconds(recoveryMs)} after the last fault; ${repeats} refused tasks then succeeded`,
      ];
    } finally {
      await cleanup.run();
    }
  },
};
