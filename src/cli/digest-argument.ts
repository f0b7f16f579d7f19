import { realpath } from 'node:fs/promises';
import { homedir } from 'node:os';
import { type Command, Option } from 'commander';
import { StatusError, errnoOf, failedPrecondition, invalidArgument, quote } from '../base/status-error.js';
import { type RouteAddress, parseRouteKey, routeKey } from '../cache/route-address.js';
import { RoutingTable, checkInstanceName } from '../cache/routing-table.js';
import type { ClusterConfig } from '../config/config.js';
import { parseEndpoint } from '../config/endpoint.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import type { admin } from '../reapi/messages.js';
import { parseReadName } from '../reapi/resource-name.js';
import { DaemonClient } from './daemon-client.js';

const SPELLINGS = 'use HASH/SIZE, HASH-SIZE, a bytestream:// URI or a path in the mount';
const URI_SCHEME = 'bytestream://';
const PLAIN_DIGEST = /^(?:([a-z0-9]+)\/)?([0-9a-fA-F]{16,})[/-]([^/]*)$/;
const CAS_PATH =
  /^cas\/(?:(.*?)\/)??blobs\/(?:([a-z0-9]+)\/)?(action|command|directory|executable|file|tree)\/([0-9a-f]+)-(\d+)(?:\/(.*))?$/s;

export interface DigestOptions {
  readonly instance?: string | undefined;
  readonly digestFunction?: string | undefined;
}

/** A blob that the user named. */
export interface DigestArgument {
  /** The instance name to send to the daemon's socket. */
  readonly instance: string;
  readonly digest: Digest;
  /** Known only from a path. */
  readonly kind?: 'action' | 'command' | 'directory' | 'file' | 'tree';
  /** For a path below a blob's folder in `cas/` that has no digest of its own: the names that lead there. */
  readonly inside: readonly string[];
}

/** Adds the options that make up `DigestOptions`. */
export function addDigestOptions(command: Command): Command {
  const functions = DigestFunction.all.map(({ name }) => name);
  return command
    .option(
      '--instance <name>',
      'the instance name, which picks the route; overrides that of a URI or a path',
    )
    .addOption(
      new Option('--digest-function <name>', 'by default, what the hash implies, or sha256').choices(
        functions,
      ),
    );
}

/** Takes every usual spelling. Only URIs and paths need the daemon, which knows the routes and the mount. */
export async function resolveDigestArgument(
  text: string,
  options: DigestOptions = {},
  askStatus = (): Promise<admin.Status> => DaemonClient.with((daemon) => daemon.status()),
): Promise<DigestArgument> {
  checkInstanceName(options.instance ?? '');
  const plain = parsePlain(text, options);
  if (plain) return { instance: options.instance ?? '', digest: plain, inside: [] };
  if (text.startsWith(URI_SCHEME)) return parseUri(text, options, await askStatus());
  const found = await resolvePath(text, options, askStatus);
  return { ...found, instance: options.instance ?? found.instance };
}

function parsePlain(text: string, options: DigestOptions): Digest | undefined {
  const [, name, hash, size = ''] = PLAIN_DIGEST.exec(text) ?? [];
  if (hash === undefined || (name !== undefined && !DigestFunction.byName(name))) return undefined;
  return toDigest(name, hash.toLowerCase(), size, options);
}

function toDigest(name: string | undefined, hash: string, size: string, options: DigestOptions): Digest {
  const chosen = name ?? options.digestFunction;
  if (options.digestFunction !== undefined && chosen !== options.digestFunction) {
    throw invalidArgument(`the digest is of ${chosen}, but --digest-function is ${options.digestFunction}`);
  }
  const fn = chosen === undefined ? DigestFunction.ofRequest(undefined, hash) : DigestFunction.byName(chosen);
  if (!fn) throw invalidArgument(`${quote(chosen ?? '')} is not a digest function`);
  return Digest.parseText(fn, hash, size);
}

function parseUri(uri: string, options: DigestOptions, status: admin.Status): DigestArgument {
  const rest = uri.slice(URI_SCHEME.length);
  // For a unix socket, Bazel puts the socket's path where the host belongs.
  const asPath = rest.replace(/^(unix:)?\/+/, '/');
  const sockets = clustersOf(status).flatMap(({ prefix, endpoint }) =>
    endpoint.kind === 'unix' ? [{ prefix, path: endpoint.path }] : [],
  );
  const socket = [{ prefix: undefined, path: status.socketPath }, ...sockets].find(({ path }) =>
    asPath.startsWith(`${path}/`),
  );
  const [host = '', ...segments] = rest.split('/');
  const name = parseReadName(socket ? asPath.slice(socket.path.length + 1) : segments.join('/'));
  const { fn, hash, sizeBytes } = name.digest;
  const digest = toDigest(fn.isImplied ? undefined : fn.name, hash, String(sizeBytes), options);
  if (options.instance !== undefined) return { instance: options.instance, digest, inside: [] };
  const address =
    socket?.prefix === undefined
      ? routesOf(status).lookUp(name.instance, socket ? undefined : host)
      : { cluster: socket.prefix, instance: name.instance };
  return { instance: instanceFor(address, status), digest, inside: [] };
}

async function resolvePath(
  text: string,
  options: DigestOptions,
  askStatus: () => Promise<admin.Status>,
): Promise<DigestArgument> {
  const path = await realpath(text).catch((cause: unknown) => {
    if (errnoOf(cause) !== 'ENOENT' && errnoOf(cause) !== 'ENOTDIR') throw StatusError.from(cause);
    throw invalidArgument(`${quote(text)} is neither a digest nor a path that exists; ${SPELLINGS}`);
  });
  const status = await askStatus();
  if (!status.mountPath) throw failedPrecondition(`there is no mount: ${status.mountProblem}`);
  const mount = await realpath(status.mountPath);
  if (!path.startsWith(`${mount}/`)) {
    throw invalidArgument(
      `${quote(text)} is not in the mount (${mount}); "clientd upload" gives it a digest`,
    );
  }
  const relative = path.slice(mount.length + 1);
  const [, instance = '', name, kind, hash = '', size = '', below] = CAS_PATH.exec(relative) ?? [];
  const top = kind === undefined ? undefined : toDigest(name, hash, size, options);
  const inCas = top && {
    instance,
    digest: top,
    kind: (kind === 'executable' ? 'file' : kind) as NonNullable<DigestArgument['kind']>,
    inside: below?.split('/') ?? [],
  };
  if (inCas?.inside.length === 0) return inCas;

  const { readAttribute } = await import('./read-attribute.js');
  const digest = parsePlain(readAttribute(path, 'user.clientd.digest') ?? '', options);
  if (digest) {
    return {
      instance: inCas?.instance ?? outputInstance(relative, status),
      digest,
      kind: 'file',
      inside: [],
    };
  }
  if (inCas) return inCas;
  throw invalidArgument(
    `${quote(text)} has no digest: only lazy files and what is in cas/ do; "clientd upload" gives it one`,
  );
}

/** That of the last build in the output path. */
function outputInstance(relative: string, status: admin.Status): string {
  const [top, id] = relative.split('/');
  const key = top === 'outputs' ? status.outputRoutes.find((each) => each.id === id)?.route : undefined;
  return key ? instanceFor(parseRouteKey(key), status) : '';
}

/** The name by which a client of the socket reaches a route. */
function instanceFor(address: RouteAddress, status: admin.Status): string {
  const name = [address.cluster, address.instance].filter(Boolean).join('/');
  if (routeKey(routesOf(status).lookUp(name)) === routeKey(address)) return name;
  throw failedPrecondition(
    `the instance name ${quote(name)} leads to another route; choose one with --instance`,
  );
}

function routesOf(status: admin.Status): RoutingTable {
  return new RoutingTable(clustersOf(status));
}

function clustersOf(status: admin.Status): ClusterConfig[] {
  return status.clusters.map(({ prefix, url }) => ({
    prefix: prefix ?? '',
    url: url ?? '',
    endpoint: parseEndpoint(url ?? '', homedir()),
  }));
}
