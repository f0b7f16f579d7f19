import { Code } from '#clientd/base/status-error.js';

const METHODS = [
  'read',
  'write',
  'batchReadBlobs',
  'batchUpdateBlobs',
  'findMissingBlobs',
  'getActionResult',
  'updateActionResult',
];
const ERRORS = [Code.UNAVAILABLE, Code.RESOURCE_EXHAUSTED, Code.INTERNAL, Code.ABORTED, Code.UNKNOWN];
const MAX_BYTES_BEFORE_FAULT = 512 * 1024;

function alterBlobs(cluster, alter) {
  const rewrite = (blob) => (blob.data = alter(Buffer.from(blob.data)));
  cluster.inject('read', { rewrite });
  cluster.inject('batchReadBlobs', { rewrite: ({ responses }) => responses.forEach(rewrite) });
}

/** A well-formed Directory or Tree of the same size, with other names in it. */
const renameEntries = (bytes) => Buffer.from(bytes.toString('latin1').replaceAll('leaf', 'lies'), 'latin1');

function onSomeChunks({ network, random }, probability, strike) {
  network.fault = (chunk, connection) =>
    random.chance(probability) ? strike(chunk, connection) : connection.pass(chunk);
}

/**
 * `begin` and `end` get `{ casd, cluster, network, random, stallsEnded }`. Injected faults are healed without an `end`.
 * While a fault `deceives`, no client can know what the server holds.
 */
export const FAULTS = [
  { name: 'wrong bytes', begin: ({ cluster }) => cluster.corrupt() },
  { name: 'short bytes', begin: ({ cluster }) => alterBlobs(cluster, (bytes) => bytes.subarray(0, -1)) },
  {
    name: 'long bytes',
    begin: ({ cluster, random }) => alterBlobs(cluster, (bytes) => Buffer.concat([bytes, random.bytes(1)])),
  },
  { name: 'wrong Directories and Trees', begin: ({ cluster }) => alterBlobs(cluster, renameEntries) },
  {
    name: 'swapped and empty answers',
    begin({ cluster }) {
      const swap = ({ responses }) => {
        const blobs = responses.map(({ data }) => data);
        for (const response of responses) response.data = blobs.pop();
        responses.pop();
      };
      cluster.inject('batchReadBlobs', { rewrite: swap });
      cluster.inject('read', { answer: [] });
      for (const method of ['write', 'batchUpdateBlobs']) cluster.inject(method, { answer: {} });
    },
  },
  {
    name: 'false presence',
    deceives: true,
    begin({ cluster }) {
      cluster.inject('findMissingBlobs', { answer: {} });
      cluster.inject('read', { code: Code.NOT_FOUND });
      const lose = (response) => Object.assign(response, { data: '', status: { code: Code.NOT_FOUND } });
      cluster.inject('batchReadBlobs', { rewrite: ({ responses }) => responses.forEach(lose) });
    },
  },
  {
    name: 'errors',
    begin({ cluster, random }) {
      for (const method of METHODS) cluster.inject(method, { code: random.pick(ERRORS) });
    },
  },
  {
    name: 'broken streams',
    begin({ cluster, random }) {
      cluster.inject('read', {
        code: Code.UNAVAILABLE,
        afterBytes: random.between(1, MAX_BYTES_BEFORE_FAULT),
      });
    },
  },
  {
    name: 'stalled calls',
    outlastsItsSpell: true,
    begin({ cluster, random, stallsEnded: until }) {
      cluster.inject('read', { until, times: 2, afterBytes: random.between(0, MAX_BYTES_BEFORE_FAULT) });
      for (const method of METHODS) cluster.inject(method, { until, times: 1 });
    },
  },
  { name: 'server down', begin: ({ cluster }) => cluster.goDown(), end: ({ cluster }) => cluster.comeBack() },
  { name: 'restart, empty', deceives: true, begin: ({ casd }) => casd.restart() },
  { name: 'TCP resets', begin: (world) => onSomeChunks(world, 0.2, (_, connection) => connection.reset()) },
  {
    name: 'TCP ends mid-frame',
    begin: (world) =>
      onSomeChunks(world, 0.2, (chunk, connection) => {
        connection.pass(chunk.subarray(0, world.random.between(0, chunk.length)));
        connection.hangUp();
      }),
  },
  {
    name: 'TCP garbage',
    begin: (world) =>
      onSomeChunks(world, 0.1, (chunk, connection) => connection.pass(world.random.bytes(chunk.length))),
  },
  { name: 'TCP silence', begin: (world) => onSomeChunks(world, 1, (_, connection) => connection.silence()) },
];
