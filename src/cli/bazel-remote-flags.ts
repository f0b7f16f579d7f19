import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { invalidArgument } from '../base/status-error.js';
import { hostAndPort } from '../config/host-and-port.js';

const DEFAULT_PORT = 8080;

/** bazel-remote's basic flags, by its names. */
export interface BazelRemoteFlags {
  readonly dir?: string;
  readonly max_size?: number;
  readonly host?: string;
  readonly port?: number;
  readonly htpasswd_file?: string;
  readonly tls_cert_file?: string;
  readonly tls_key_file?: string;
}

function parseGiB(text: string): number {
  if (/^\d{1,6}(\.\d{1,3})?$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number of GiB above 0, such as 20.');
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('It must be a port, from 0 to 65535.');
}

type Flag = [name: keyof BazelRemoteFlags, value: string, help: string, parse: (text: string) => unknown];

const FLAGS: readonly Flag[] = [
  ['dir', 'folder', 'keep the cache in <folder>/clientd, and mount nothing', resolve],
  ['max_size', 'GiB', 'the size of the cache', parseGiB],
  ['host', 'address', 'where HTTP listens (default: loopback, or everywhere with --htpasswd_file)', String],
  ['port', 'number', `the HTTP port (default: ${DEFAULT_PORT})`, parsePort],
  ['htpasswd_file', 'file', 'share the cache with these users', resolve],
  ['tls_cert_file', 'file', 'the certificate for HTTPS', resolve],
  ['tls_key_file', 'file', "that certificate's key", resolve],
];

export function addBazelRemoteFlags(command: Command): void {
  for (const [name, value, help, parse] of FLAGS) {
    const option = new Option(`--${name} <${value}>`, help)
      .env(`BAZEL_REMOTE_${name.toUpperCase()}`)
      .helpGroup("bazel-remote's options, any of which turns the HTTP cache on:")
      .argParser((text) => (text === '' ? '' : parse(text)));
    command.addOption(option);
  }
}

/** Those that are given, or nothing if none is. An empty value counts as none, as in a blank variable. */
export function givenFlags(options: BazelRemoteFlags): BazelRemoteFlags | undefined {
  const given = FLAGS.map(([name]) => [name, options[name] ?? '']).filter(([, value]) => value !== '');
  if (given.length === 0) return undefined;
  const flags = Object.fromEntries(given) as BazelRemoteFlags;
  if (!flags.tls_cert_file !== !flags.tls_key_file) {
    throw invalidArgument('--tls_cert_file and --tls_key_file go together');
  }
  return flags;
}

export function holdsBazelRemoteFiles(dir: string): boolean {
  return ['ac', 'cas', 'ac.v2', 'cas.v2', 'raw.v2'].some((name) => existsSync(join(dir, name)));
}

type Section = Record<string, unknown>;

function isSection(value: unknown): value is Section {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** What is no section stays as it is, for the schema to refuse. */
function amend(value: unknown, change: (section: Section) => Section): unknown {
  if (value === undefined || value === false) return change({});
  return isSection(value) ? { ...value, ...change(value) } : value;
}

/** Lays the flags over a config that is yet to be checked. */
export function withFlags(config: unknown, flags: BazelRemoteFlags): unknown {
  const { dir, max_size: sizeGiB, htpasswd_file: htpasswd, tls_cert_file: cert, tls_key_file: key } = flags;
  const host = flags.host ?? (htpasswd ? '0.0.0.0' : '127.0.0.1');
  const address = hostAndPort({ host, port: flags.port ?? DEFAULT_PORT });
  const namesAddress = flags.host !== undefined || flags.port !== undefined;
  return amend(config, ({ mount, cache, http, sharing }) => ({
    mount: dir ? (mount ?? false) : mount,
    cache: amend(cache, () => (sizeGiB ? { maxSize: `${sizeGiB}GiB` } : {})),
    http: amend(http, ({ listen }) => ({ listen: namesAddress ? address : (listen ?? address) })),
    sharing: amend(sharing, ({ namespaces, tls }) => ({
      ...((dir || htpasswd) && { namespaces: namespaces ?? [''] }),
      ...(htpasswd && { htpasswd }),
      ...(cert && { tls: amend(tls, () => ({ cert, key })) }),
    })),
  }));
}
