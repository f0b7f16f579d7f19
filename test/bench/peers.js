// The programs that clientd is measured against. Each starts empty, before the cluster at `address` (HOST:PORT).
import { existsSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { findOnPath } from '../../scripts/test-tools.js';
import { Child, run } from '../fixtures/child.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { toolPath } from '../fixtures/tools.js';

const GIB = 1024 ** 3;

const isMounted = (path) => readFileSync('/proc/self/mountinfo', 'utf8').includes(` ${path} `);

/** `describe(directory, places)` prepares the folder and gives the arguments. */
async function startPeer(program, { hasSocket, hasMount }, describe) {
  const directory = temporaryDirectory('peer');
  const socketPath = join(directory, 'grpc');
  const mountPath = join(directory, 'mount');
  mkdirSync(mountPath);
  const child = new Child(program, describe(directory, { socketPath, mountPath }), {
    env: { PATH: '/usr/bin:/bin' },
  });
  const close = async () => {
    await child.stop('SIGKILL');
    if (isMounted(mountPath)) await run('fusermount3', ['-uz', mountPath]);
    removeTemporary(directory);
  };
  const isReady = () => (!hasSocket || existsSync(socketPath)) && (!hasMount || isMounted(mountPath));
  try {
    await eventually(`${program} is ready`, () => child.status || isReady());
    if (child.status) throw new Error(`${program} did not start:\n${child.stderr}`);
  } catch (error) {
    await close();
    throw error;
  }
  return { pid: child.pid, socketPath, url: `unix:${socketPath}`, mountPath, close };
}

/** buildbox-casd as a caching proxy, with `socketPath` and `url`. */
export function startCasdProxy(address) {
  return startPeer(toolPath('buildbox-casd'), { hasSocket: true }, (directory, { socketPath }) => [
    `--bind=unix:${socketPath}`,
    `--cas-remote=http://${address}`,
    '--quota-high=16G',
    join(directory, 'cache'),
  ]);
}

/** buildbox-fuse, with one Directory at `mountPath`. */
export function startBuildboxFuse(address, root) {
  const program = join(dirname(realpathSync(toolPath('buildbox-casd'))), 'buildbox-fuse');
  return startPeer(program, { hasMount: true }, (directory, { mountPath }) => {
    mkdirSync(join(directory, 'cache'));
    return [
      `--local=${join(directory, 'cache')}`,
      `--remote=http://${address}`,
      `--input-digest-value=${root}`,
      mountPath,
    ];
  });
}

export const hasBbClientd = findOnPath('bb_clientd') !== undefined;

/** The caches and timeouts of its stock config, with less disk. */
function bbClientdConfig(directory, { socketPath, mountPath }, address) {
  const file = (name, sizeBytes) => ({ file: { path: join(directory, name), sizeBytes } });
  const folder = (name) => {
    mkdirSync(join(directory, name));
    return join(directory, name);
  };
  const cluster = { grpc: { client: { address } } };
  const recent = (cacheSize, cacheDuration) => ({
    cacheSize,
    cacheDuration,
    cacheReplacementPolicy: 'LEAST_RECENTLY_USED',
  });
  const local = {
    keyLocationMapOnBlockDevice: file('keys', GIB / 4),
    keyLocationMapMaximumGetAttempts: 16,
    keyLocationMapMaximumPutAttempts: 64,
    oldBlocks: 1,
    currentBlocks: 5,
    newBlocks: 1,
    blocksOnBlockDevice: {
      source: file('blocks', 16 * GIB),
      spareBlocks: 1,
      dataIntegrityValidationCache: recent(100_000, '14400s'),
    },
    persistent: { stateDirectoryPath: folder('state'), minimumEpochInterval: '300s' },
  };
  const readCaching = {
    slow: { existenceCaching: { backend: cluster, existenceCache: recent(1_000_000, '300s') } },
    fast: { local },
    replicator: { deduplicating: { concurrencyLimiting: { base: { local: {} }, maximumConcurrency: 100 } } },
  };
  return {
    blobstore: { actionCache: cluster, contentAddressableStorage: { readCaching } },
    schedulers: { '': { endpoint: { address } } },
    maximumMessageSizeBytes: 16 << 20,
    maximumTreeSizeBytes: 256 << 20,
    grpcServers: [{ listenPaths: [socketPath], authenticationPolicy: { allow: {} } }],
    mount: { mountPath, fuse: { directoryEntryValidity: '300s', inodeAttributeValidity: '300s' } },
    filePool: { blockDevice: file('pool', 16 * GIB) },
    outputPathPersistency: {
      stateDirectoryPath: folder('outputs'),
      maximumStateFileSizeBytes: GIB,
      maximumStateFileAge: '604800s',
    },
    directoryCache: {
      maximumCount: 10_000,
      maximumSizeBytes: 10_240_000,
      cacheReplacementPolicy: 'LEAST_RECENTLY_USED',
    },
    maximumFileSystemRetryDelay: '300s',
  };
}

/** Only if `hasBbClientd`. It has `socketPath`, `url`, and a `mountPath` with `cas/`, `outputs/` and `scratch/`. */
export function startBbClientd(address) {
  return startPeer(findOnPath('bb_clientd'), { hasSocket: true, hasMount: true }, (directory, places) => {
    const file = join(directory, 'config.json');
    writeFileSync(file, JSON.stringify(bbClientdConfig(directory, places, address)));
    return [file];
  });
}
