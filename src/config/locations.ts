import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { invalidArgument, quote } from '../base/status-error.js';

/** The user's folders, as the XDG Base Directory Specification finds them. */
export interface Locations {
  readonly home: string;
  readonly configDirectory: string;
  readonly cacheDirectory: string;
}

export function findLocations(env: NodeJS.ProcessEnv): Locations {
  const home = resolve(env.HOME || homedir());
  // The specification has an empty or relative value ignored.
  const base = (value: string | undefined, fallback: string): string =>
    value !== undefined && isAbsolute(value) ? value : join(home, fallback);
  return {
    home,
    configDirectory: join(base(env.XDG_CONFIG_HOME, '.config'), 'clientd'),
    cacheDirectory: join(base(env.XDG_CACHE_HOME, '.cache'), 'clientd'),
  };
}

/** A path from the config. A relative one is refused: a daemon has no working folder for it to start at. */
export function parsePath(text: string, home: string): string {
  // Not quoted: a private key is an easy thing to write in place of its file.
  if (text.includes('-----BEGIN')) throw invalidArgument('must be the path of a PEM file, and not its text');
  if (text.includes('\0')) throw invalidArgument(`${quote(text)} holds a NUL character`);
  if (text === '~' || text.startsWith('~/')) return resolve(home, `.${text.slice(1)}`);
  if (!isAbsolute(text)) throw invalidArgument(`${quote(text)} must start with "/" or "~/"`);
  return resolve(text);
}

/** `sun_path` less its NUL. Node cuts a longer path short without a word, and so reaches another socket. */
const MAX_SOCKET_PATH_BYTES = 107;

export function checkSocketPath(path: string): string {
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  throw invalidArgument(`the socket path ${quote(path)} is over the limit of ${MAX_SOCKET_PATH_BYTES} bytes`);
}
