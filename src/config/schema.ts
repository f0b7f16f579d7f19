import { join, sep } from 'node:path';
import { z } from 'zod';
import { invalidArgument, quote } from '../base/status-error.js';
import { clusterSchema } from './cluster-schema.js';
import type { ClusterConfig, Config, ListenAddress } from './config.js';
import { parseListenAddress } from './listen-address.js';
import { type Locations, parsePath } from './locations.js';
import { metricsSchema, refuseForwardedLabels } from './metrics-schema.js';
import { amount, choice, flag, parsedBy, section } from './schema-parts.js';
import { refuseUnguardedAddresses, sharingSchema } from './sharing-schema.js';
import { parseDuration, parseSize } from './units.js';

const MIN_CACHE_BYTES = 1024 * 1024;
const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;

/** The Remote Execution API keeps these out of instance names, so that resource names can be parsed. */
const RESERVED_SEGMENTS = [
  'blobs',
  'uploads',
  'actions',
  'actionResults',
  'operations',
  'capabilities',
  'compressed-blobs',
];

/** An age is compared with the clock and sets no timer, so it may be long. */
function parseAge(text: string): number {
  return parseDuration(text, 100 * 365);
}

function parseCacheSize(text: string): number {
  const sizeBytes = parseSize(text);
  if (sizeBytes < MIN_CACHE_BYTES) throw invalidArgument(`${quote(text)} is under the least size, "1MiB"`);
  return sizeBytes;
}

function parsePrefix(prefix: string): string {
  if (prefix === '') return prefix;
  const segments = prefix.split('/');
  if (segments[0] === 'local')
    throw invalidArgument('"local" names the cache on this machine, not a cluster');
  for (const segment of segments) {
    if (segment === '') throw invalidArgument('a prefix must not start or end with "/", or hold "//"');
    if (
      segment === '.' ||
      segment === '..' ||
      RESERVED_SEGMENTS.includes(segment) ||
      /\p{Cc}/u.test(segment)
    ) {
      throw invalidArgument(`${quote(segment)} cannot be part of an instance name`);
    }
  }
  return prefix;
}

export function isWithin(path: string, folder: string): boolean {
  return join(path, sep).startsWith(join(folder, sep));
}

function clustersSchema(
  home: string,
  socketPath: string,
  env: NodeJS.ProcessEnv,
): z.ZodType<ClusterConfig[]> {
  const cluster = clusterSchema(home, socketPath, env);
  return z
    .record(z.string().transform(parsedBy(parsePrefix)), cluster, {
      error: (issue) =>
        issue.code === 'invalid_key' ? issue.issues[0]?.message : 'must be an object of prefixes and URLs',
    })
    .transform((clusters) => Object.entries(clusters).map(([prefix, keys]) => ({ prefix, ...keys })));
}

function listenSchema(): z.ZodType<ListenAddress[]> {
  const address = z.union([z.string(), z.number()], 'must be an address, such as "127.0.0.1:8980"');
  const toList = (value: unknown): unknown => (Array.isArray(value) ? value : [value]);
  return z.preprocess(toList, z.array(address.transform(parsedBy(parseListenAddress))));
}

function jobsSchema(): z.ZodType<number | 'auto', number | 'auto'> {
  const message = 'must be a whole number from 1, or "auto"';
  return z.union([z.literal('auto'), z.int(message).min(1, message)], message);
}

function mountSchema({ home, cacheDirectory }: Locations): z.ZodType<Config['mount']> {
  const parseMountPath = (text: string): string => {
    const path = parsePath(text, home);
    // The daemon would wait on itself for its own files.
    if (isWithin(cacheDirectory, path)) {
      throw invalidArgument(`a mount at ${quote(path)} would hide the cache folder ${quote(cacheDirectory)}`);
    }
    return path;
  };
  const keys = {
    path: z.string('must be a path').transform(parsedBy(parseMountPath)).prefault('~/clientd'),
    driver: choice(['kernel', 'libfuse'], '"kernel" or "libfuse"').prefault('kernel'),
    allowOther: flag().prefault(false),
    prefetch: flag().prefault(true),
    retryFor: amount(parseDuration, 'a duration, such as "5m"').prefault('5m'),
  };
  // Not a union with `false`, which would report a fault in one key as a fault of the whole section.
  return z
    .preprocess(
      (value) => (value === false ? undefined : value),
      section(keys, 'an object, or false for no mount').optional(),
    )
    .transform((mount) =>
      mount
        ? {
            path: mount.path,
            driver: mount.driver,
            retryForMs: mount.retryFor,
            allowOther: mount.allowOther,
            prefetch: mount.prefetch,
          }
        : false,
    );
}

/** The daemon would wait on itself. */
function refuseFolderInMount({ clusters, mount }: Config, context: z.RefinementCtx): void {
  for (const { prefix, endpoint } of clusters) {
    if (endpoint.kind !== 'file' || !mount || !isWithin(endpoint.path, mount.path)) continue;
    const message = `the folder ${quote(endpoint.path)} is in clientd's own mount`;
    context.addIssue({ code: 'custom', path: ['clusters', prefix], message });
  }
}

/** The keys that users write, with their defaults, and how they become a `Config`. */
export function configSchema(locations: Locations, env: NodeJS.ProcessEnv): z.ZodType<Config> {
  const directory = locations.cacheDirectory;
  const socketPath = join(directory, 'grpc');
  return section({
    $schema: z.string('must be the path or URL of a JSON Schema').optional(),
    clusters: clustersSchema(locations.home, socketPath, env).prefault({}),
    cache: section({
      maxSize: amount(parseCacheSize, 'a size, such as "20GiB"').prefault('20GiB'),
      existenceFor: amount(parseDuration, 'a duration, such as "5m"').prefault('5m'),
    }).prefault({}),
    mount: mountSchema(locations).prefault({}),
    outputs: section({
      keepFor: amount(parseAge, 'a duration, such as "30d"').prefault('30d'),
    }).prefault({}),
    execution: section({ jobs: jobsSchema().prefault('auto') }).prefault({}),
    grpc: section({ listen: listenSchema().prefault([]) }).prefault({}),
    http: section({ listen: listenSchema().prefault([]) }).prefault({}),
    sharing: sharingSchema(locations.home).prefault({}),
    metrics: metricsSchema().prefault({}),
    log: section({
      level: choice(LOG_LEVELS, `one of ${LOG_LEVELS.join(', ')}`).prefault('info'),
    }).prefault({}),
  })
    .transform(({ clusters, cache, mount, outputs, execution, grpc, http, sharing, metrics, log }) => ({
      clusters,
      mount,
      execution,
      grpc,
      http,
      sharing,
      metrics,
      log,
      cache: { directory, maxSizeBytes: cache.maxSize, existenceForMs: cache.existenceFor },
      outputs: { keepForMs: outputs.keepFor },
      socketPath,
    }))
    .superRefine(refuseFolderInMount, { when: ({ issues }) => issues.length === 0 })
    .superRefine(refuseForwardedLabels, { when: ({ issues }) => issues.length === 0 })
    .superRefine(refuseUnguardedAddresses, { when: ({ issues }) => issues.length === 0 });
}
