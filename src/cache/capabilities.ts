import { DigestFunction } from '../reapi/digest-function.js';
import { DEFAULT_FAST_CDC, parseFastCdcParams } from '../reapi/fast-cdc.js';
import { re, type semver } from '../reapi/messages.js';
import { Zstd } from '../reapi/zstd.js';

/** The limit counts blobs but not their framing, and clients take at most 4 MiB in a message. */
const MAX_BATCH_BYTES = 3 * 1024 * 1024;
/** Bazel 7 speaks only 2.0, and refuses or warns about a server that starts higher. */
const LOW_VERSION = { major: 2, minor: 0 };
const HIGH_VERSION = { major: 2, minor: 3 };

export function localCapabilities(): re.IServerCapabilities {
  return {
    cacheCapabilities: {
      digestFunctions: DigestFunction.all.map((fn) => fn.id),
      actionCacheUpdateCapabilities: { updateEnabled: true },
      maxBatchTotalSizeBytes: MAX_BATCH_BYTES,
      symlinkAbsolutePathStrategy: re.SymlinkAbsolutePathStrategy.Value.ALLOWED,
      ...chunking(),
      ...compressors(),
    },
    lowApiVersion: LOW_VERSION,
    highApiVersion: HIGH_VERSION,
  };
}

export function localExecutionCapabilities(): re.IExecutionCapabilities {
  return {
    execEnabled: true,
    digestFunction: DigestFunction.SHA256.id,
    digestFunctions: DigestFunction.all.map((fn) => fn.id),
    executionPriorityCapabilities: { priorities: [{ minPriority: -(2 ** 31), maxPriority: 2 ** 31 - 1 }] },
    supportedNodeProperties: ['mtime', 'unix_mode'],
  };
}

/** Fields are picked one by one: a feature of the cluster's that we do not carry must not be announced. */
export function proxiedCapabilities(upstream: re.IServerCapabilities): re.IServerCapabilities {
  const { cacheCapabilities: cache, executionCapabilities: execution } = upstream;
  return {
    cacheCapabilities: cache && {
      digestFunctions: cache.digestFunctions?.filter(isSupported),
      actionCacheUpdateCapabilities: cache.actionCacheUpdateCapabilities,
      cachePriorityCapabilities: cache.cachePriorityCapabilities,
      maxBatchTotalSizeBytes: MAX_BATCH_BYTES,
      maxCasBlobSizeBytes: cache.maxCasBlobSizeBytes,
      symlinkAbsolutePathStrategy: cache.symlinkAbsolutePathStrategy,
      ...chunking(parseFastCdcParams(cache.fastCdc_2020Params)),
      ...compressors(),
    },
    executionCapabilities: execution && {
      execEnabled: execution.execEnabled,
      digestFunction: [execution.digestFunction ?? 0, ...(execution.digestFunctions ?? [])].find(isSupported),
      digestFunctions: execution.digestFunctions?.filter(isSupported),
      executionPriorityCapabilities: execution.executionPriorityCapabilities,
      supportedNodeProperties: execution.supportedNodeProperties,
    },
    lowApiVersion: LOW_VERSION,
    highApiVersion: sharedHighVersion(upstream.highApiVersion),
  };
}

/** Supplied here where a cluster lacks it. With the cluster's parameters, a client's chunks match those it has. */
function chunking({ averageBytes, seed } = DEFAULT_FAST_CDC): re.ICacheCapabilities {
  return {
    splitBlobSupport: true,
    spliceBlobSupport: true,
    fastCdc_2020Params: { avgChunkSizeBytes: averageBytes, seed },
  };
}

/** Blobs are plain in the store, so what a client may use does not depend on the cluster. */
function compressors(): re.ICacheCapabilities {
  const supported = Zstd.available() ? [re.Compressor.Value.ZSTD] : [];
  return { supportedCompressors: supported, supportedBatchUpdateCompressors: supported };
}

/** Clients choose the fields of a Command by this version, and the cluster must understand them. */
function sharedHighVersion(upstream: semver.ISemVer | null | undefined): semver.ISemVer {
  const major = upstream?.major ?? 0;
  if (major !== HIGH_VERSION.major) return major > HIGH_VERSION.major ? HIGH_VERSION : LOW_VERSION;
  return { major, minor: Math.min(upstream?.minor ?? 0, HIGH_VERSION.minor) };
}

function isSupported(id: number): boolean {
  return DigestFunction.all.some((fn) => fn.id === id);
}
