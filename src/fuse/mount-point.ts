import { createHash } from 'node:crypto';
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { type StatusError, errnoOf, failedPrecondition } from '../base/status-error.js';
import type { MountConfig } from '../config/config.js';
import { mountAsRoot, unmountAsRoot } from './libc.js';
import { type MountRow, readAllMountTables, readMountTable } from './mount-table.js';
import { type Outcome, type ProgramOptions, runProgram } from './program.js';
import { receiveMessage, socketPair } from './unix-socket.js';

const SUBTYPE = 'clientd';
const FUSERMOUNT_TIMEOUT_MS = 15_000;
const PROBE_TIMEOUT_MS = 3000;
const MAX_SYMLINKS = 40;
const OWN_NAMES = new Set(['cas', 'outputs', 'scratch']);

const isRoot = (): boolean => process.getuid?.() === 0;

export const FUSE_REMEDIES = {
  noDevice: 'run "sudo modprobe fuse", or pass the device to the container',
  closedDevice: 'let users open it, with "sudo chmod 666 /dev/fuse"',
  noFusermount: 'install FUSE 3, as with "sudo apt install fuse3"',
  allowOther: 'add that line to /etc/fuse.conf, or turn mount.allowOther off',
  notEmpty: 'move it, or set mount.path',
  taken: 'unmount it, or set mount.path',
} as const;

/** A FUSE mount on the mount point. It is ours if a daemon of this cache folder made it. */
export interface MountState {
  readonly health: 'live' | 'dead' | 'hung';
  readonly isOurs: boolean;
  readonly row: MountRow;
}

/** Mounts are named for their cache folder, so that a daemon knows its predecessor's. */
function sourceOf(cacheDirectory: string): string {
  return `clientd-${createHash('sha256').update(cacheDirectory).digest('hex').slice(0, 12)}`;
}

/** Frees whatever waits on a killed daemon's mount, which its notifier keeps open if it is stuck there too. */
function abort(row: MountRow): void {
  try {
    if (isRoot()) unmountAsRoot(row.path);
    else writeFileSync(`/sys/fs/fuse/connections/${row.deviceMinor}/abort`, '1');
  } catch {
    // The connection is gone already, or the control files are not mounted. The caller sees what remains.
  }
}

/** The folder that the tree is mounted on. Nothing here sends a request to a mount from this process. */
export class MountPoint {
  private constructor(
    /** With symlinks resolved, as the mount table has it. */
    readonly path: string,
    private readonly source: string,
    private readonly allowOther: boolean,
  ) {}

  /** Clears a dead mount and makes the folder. Refuses to hide files or another daemon's mount. */
  static async prepare({ path, allowOther }: MountConfig, cacheDirectory: string): Promise<MountPoint> {
    const mountPoint = new MountPoint(resolveLinks(path), sourceOf(cacheDirectory), allowOther);
    mkdirSync(dirname(mountPoint.path), { recursive: true });
    await mountPoint.clearDeadMounts();
    mkdirSync(mountPoint.path, { recursive: true, mode: 0o700 });
    const stranger = mountPoint.findStranger();
    if (stranger !== undefined) {
      throw failedPrecondition(
        `${path} is not empty (it holds "${stranger}"), and a mount would hide that; ${FUSE_REMEDIES.notEmpty}`,
      );
    }
    return mountPoint;
  }

  /** Changes nothing on disk. */
  static locate({ path, allowOther }: MountConfig, cacheDirectory: string): MountPoint {
    return new MountPoint(resolveLinks(path), sourceOf(cacheDirectory), allowOther);
  }

  /** Nothing if no FUSE file system is mounted here. */
  async probe(): Promise<MountState | undefined> {
    const row = this.topMount();
    if (!row?.type.startsWith('fuse')) return undefined;
    const isOurs = row.source === this.source;
    const probe = await runProgram('stat', ['--file-system', this.path], { timeoutMs: PROBE_TIMEOUT_MS });
    if (/not connected|connection abort/i.test(probe.stderr)) return { health: 'dead', isOurs, row };
    return { health: probe.exitCode === undefined ? 'hung' : 'live', isOurs, row };
  }

  /** A name that a mount would hide. Only for a folder with no FUSE mount on it. */
  findStranger(): string | undefined {
    return readdirSync(this.path).find((name) => !OWN_NAMES.has(name));
  }

  /** Leaves alone whatever may still have a daemon. */
  async detachIfDead(): Promise<void> {
    while ((await this.probe())?.health === 'dead') await this.detach();
  }

  /** Clears what a killed daemon of this cache folder left, wherever it was mounted, and gives the paths. */
  static async clearLeftovers(cacheDirectory: string): Promise<string[]> {
    const source = sourceOf(cacheDirectory);
    const paths = readMountTable()
      .filter((row) => row.source === source && row.root === '/')
      .map((row) => row.path);
    for (const path of paths) await new MountPoint(path, source, false).clearDeadMounts();
    return paths;
  }

  /** The options that any driver mounts with. */
  get options(): string[] {
    return [
      ...this.accessOptions,
      'nosuid',
      'nodev',
      'noatime',
      `fsname=${this.source}`,
      `subtype=${SUBTYPE}`,
    ];
  }

  /** Tells our mount here from any other, and from one with other options. Nothing if there is none. */
  identify(): string | undefined {
    const row = this.topMount();
    return row?.source === this.source
      ? JSON.stringify([this.path, row.deviceMinor, this.options])
      : undefined;
  }

  /** With no OPEN, only the kernel can check permissions. */
  private get accessOptions(): string[] {
    return this.allowOther ? ['default_permissions', 'allow_other'] : ['default_permissions'];
  }

  /** Returns the connection's descriptor. */
  async mount(): Promise<number> {
    if (!existsSync('/dev/fuse')) {
      throw failedPrecondition(`there is no /dev/fuse; ${FUSE_REMEDIES.noDevice}`);
    }
    try {
      return await this.mountWithFusermount();
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT') throw error;
      if (isRoot()) return this.mountDirectly();
      throw failedPrecondition(`fusermount3 is not installed; ${FUSE_REMEDIES.noFusermount}`);
    }
  }

  /** Every path at which some process sees this folder of the mount, as through a container's bind mount. */
  async pathsOf(folder: string): Promise<string[]> {
    const device = this.topMount()?.deviceMinor;
    const paths = new Set<string>();
    for await (const table of readAllMountTables()) {
      for (const { source, deviceMinor, root, path } of table) {
        const below = relative(root, folder);
        if (source === this.source && deviceMinor === device && !below.startsWith('..'))
          paths.add(join(path, below));
      }
    }
    return [...paths];
  }

  /** Detaches our mount even if it is in use. */
  async unmount(): Promise<void> {
    if (this.topMount()?.source === this.source) await this.detach();
  }

  private async mountWithFusermount(): Promise<number> {
    const [ours, theirs] = socketPair();
    try {
      await this.fusermount(['-o', this.options.join(',')], { fd: theirs, env: { _FUSE_COMMFD: '3' } });
      const fd = receiveMessage(ours)?.fd;
      if (fd === undefined) throw failedPrecondition('fusermount3 sent no descriptor');
      return fd;
    } finally {
      closeSync(ours);
      closeSync(theirs);
    }
  }

  private mountDirectly(): number {
    const fd = openSync('/dev/fuse', 'r+');
    try {
      const options = `fd=${fd},rootmode=40000,user_id=0,group_id=${process.getgid?.() ?? 0},${this.accessOptions.join(',')}`;
      mountAsRoot(this.source, this.path, `fuse.${SUBTYPE}`, options);
      return fd;
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  private async clearDeadMounts(): Promise<void> {
    for (let state = await this.probe(); state; state = await this.probe()) {
      const isStuckAndOurs = state.health === 'hung' && state.isOurs;
      if (state.health !== 'dead' && !isStuckAndOurs) {
        throw failedPrecondition(`something is mounted on ${this.path} already; ${FUSE_REMEDIES.taken}`);
      }
      if (isStuckAndOurs) abort(state.row);
      await this.detach().catch((error: unknown) => {
        // Two may be clearing it at once.
        if (this.topMount()) throw error;
      });
    }
  }

  private async detach(): Promise<void> {
    if (isRoot()) unmountAsRoot(this.path);
    else await this.fusermount(['-u', '-z'], {});
  }

  private topMount(): MountRow | undefined {
    return readMountTable().findLast((row) => row.path === this.path);
  }

  private async fusermount(args: string[], options: Omit<ProgramOptions, 'timeoutMs'>): Promise<void> {
    const all = [...args, '--', this.path];
    const outcome = await runProgram('fusermount3', all, { timeoutMs: FUSERMOUNT_TIMEOUT_MS, ...options });
    if (outcome.exitCode !== 0) throw explain(outcome);
  }
}

const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/open \/dev\/fuse: Permission denied/, FUSE_REMEDIES.closedDevice],
  [/user_allow_other/, FUSE_REMEDIES.allowOther],
  [/mount failed: Operation not permitted/, 'a container or a NoNewPrivileges setting forbids mounting'],
  [/mount failed: Permission denied/, 'AppArmor may allow mounts only in your home folder; set mount.path'],
];

function explain({ exitCode, stderr }: Outcome): StatusError {
  if (exitCode === undefined) return failedPrecondition('fusermount3 did not finish in time');
  const remedy = REMEDIES.find(([pattern]) => pattern.test(stderr))?.[1];
  return failedPrecondition(
    remedy ? `${stderr}; ${remedy}` : stderr || `fusermount3 exited with ${exitCode}`,
  );
}

/** Like `realpath`, but with no `stat` of the last component, which fails on a dead mount. */
function resolveLinks(path: string, hopsSoFar = 0): string {
  for (let hops = hopsSoFar; hops < MAX_SYMLINKS; hops++) {
    const parent = existsSync(dirname(path))
      ? realpathSync(dirname(path))
      : resolveLinks(dirname(path), hops);
    path = join(parent, basename(path));
    try {
      path = resolve(parent, readlinkSync(path));
    } catch {
      return path;
    }
  }
  throw failedPrecondition(`${path} is a loop of symlinks`);
}
