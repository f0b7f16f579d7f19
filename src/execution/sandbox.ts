import { execFile } from 'node:child_process';
import { accessSync, constants, lstatSync, readlinkSync, realpathSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { promisify } from 'node:util';
import { StatusError } from '../base/status-error.js';

/** The same for every action, so that a path that leaks into an output does not make it differ. */
export const SANDBOX_ROOT = '/action';

/** Named one by one: a read-only view of `/` would still let an action connect to every socket in it. */
const SYSTEM_FOLDERS =
  '/usr /bin /sbin /lib /lib32 /lib64 /libx32 /etc /opt /nix/store /gnu/store /sys'.split(' ');
// With `--as-pid-1`, bwrap waits for the shell, and so passes on its resource use.
const ISOLATION = '--unshare-all --die-with-parent --as-pid-1 --cap-drop ALL --hostname localhost'.split(' ');
const PRIVATE_FOLDERS = '--proc /proc --dev /dev --tmpfs /tmp'.split(' ');
const PROBE_TIMEOUT_MS = 10_000;

/** Confines a shell with bubblewrap. */
export class Sandbox {
  private constructor(private readonly prefix: readonly string[]) {}

  /**
   * Gives a sandbox that was seen to work, or why there is none. `hidden` are real paths that stay out of sight
   * even inside a system folder, `mountPaths` are never touched, and `probeRoot` is any plain folder.
   */
  static async probe(
    hidden: readonly string[],
    mountPaths: readonly string[],
    probeRoot: string,
  ): Promise<Sandbox | string> {
    const program = findProgram('bwrap', mountPaths);
    if (!program) return 'bwrap is not on the PATH; install bubblewrap';
    const sandbox = new Sandbox([program, ...ISOLATION, ...systemView(hidden), ...PRIVATE_FOLDERS]);
    const [, ...args] = sandbox.around(probeRoot, ['/bin/sh', '-c', '/usr/bin/env']);
    try {
      await promisify(execFile)(program, args, { env: {}, timeout: PROBE_TIMEOUT_MS, killSignal: 'SIGKILL' });
      return sandbox;
    } catch (error) {
      const said = (error as { stderr?: string }).stderr?.trim();
      return `bubblewrap does not work here: ${said || StatusError.from(error).message.split(' --')[0]}`;
    }
  }

  around(root: string, argv: readonly string[]): string[] {
    return [...this.prefix, '--bind', root, SANDBOX_ROOT, '--remount-ro', '/', '--chdir', '/', '--', ...argv];
  }
}

const isWithin = (path: string, folder: string): boolean => `${path}/`.startsWith(`${folder}/`);

function systemView(hidden: readonly string[]): string[] {
  const args: string[] = [];
  const bound: string[] = [];
  for (const path of SYSTEM_FOLDERS) {
    if (hidden.some((folder) => isWithin(path, folder))) continue;
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (stats?.isSymbolicLink()) args.push('--symlink', readlinkSync(path), path);
    else if (stats) bound.push(path);
  }
  for (const path of bound) args.push('--ro-bind', path, path);
  for (const path of new Set(hidden)) {
    const isCovered = hidden.some((other) => other !== path && isWithin(path, other));
    if (isCovered || !bound.some((folder) => isWithin(path, folder))) continue;
    args.push('--tmpfs', path, '--remount-ro', path);
  }
  return args;
}

function findProgram(name: string, avoided: readonly string[]): string | undefined {
  for (const folder of (process.env.PATH ?? '').split(':')) {
    if (!isAbsolute(folder) || avoided.some((path) => isWithin(folder, path))) continue;
    try {
      accessSync(join(folder, name), constants.X_OK);
      return realpathSync(join(folder, name));
    } catch {
      // It may be in a later folder.
    }
  }
  return undefined;
}
