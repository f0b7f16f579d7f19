import { randomUUID } from 'node:crypto';
import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, resolve } from 'node:path';
import { StatusError, errnoOf, failedPrecondition } from './status-error.js';

const MAX_SYMLINKS = 40;

export function readIfPresent(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return undefined;
    throw StatusError.from(error).during(`reading ${path}`);
  }
}

/** Unlike `realpath`, this also follows a link to a file that is not there yet. */
export function followLinks(path: string): string {
  for (let hops = 0; hops < MAX_SYMLINKS; hops++) {
    if (!lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink()) return path;
    path = resolve(realpathSync(dirname(path)), readlinkSync(path));
  }
  throw failedPrecondition(`${path} is a loop of symlinks`);
}

/** Replaces the file whole or not at all. A symlink to it stays one, and its mode is kept. */
export function writeAtomically(path: string, content: Buffer): void {
  const target = followLinks(path);
  const temporary = `${target}.${randomUUID()}.tmp`;
  try {
    const old = statSync(target, { throwIfNoEntry: false });
    if (old && !old.isFile()) throw failedPrecondition(`${target} is not a regular file`);
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(temporary, content, { flag: 'wx', mode: old ? 0o600 : 0o644, flush: true });
    if (old) chmodSync(temporary, old.mode);
    renameSync(temporary, target);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw StatusError.from(error).during(`writing ${path}`);
  }
}
