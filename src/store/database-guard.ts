import {
  closeSync,
  constants,
  existsSync,
  openSync,
  readFileSync,
  readSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { endianness } from 'node:os';
import { join } from 'node:path';
import type { Log } from '../base/log.js';
import { probeDatabase } from './probe.js';
import type { SetAside } from './set-aside.js';

/** One `kill -9` must not delay the next start. A second in a row may be LMDB's doing. */
const CRASHES_BEFORE_PROBE = 2;
/** Of one length, so that it is rewritten in place, even on a full disk. */
const STATE_BYTES = 96;
/** Their ids mean nothing without the database, which goes last so that a crash leaves the job to be found. */
const LOST_TOGETHER = ['journal', 'pool', 'store/incoming', 'store/blobs', 'store/index.mdb'];
/** Offsets in each of the two meta pages with which LMDB's file begins. */
const Meta = { MAGIC: 24, PAGE_SIZE: 48, LAST_PAGE: 144, END: 152 } as const;
const LMDB_MAGIC = 0xbeefc0de;

/**
 * Keeps a damaged database from crashing start after start. `store/state` says how the last daemon ended, and so
 * whether the file must first be read by a process that can afford to crash.
 */
export class DatabaseGuard {
  readonly path: string;
  /** Whether the last daemon closed the database, and nothing has touched it since. */
  readonly wasClosed: boolean;
  private readonly statePath: string;
  private readonly state: string | undefined;
  private crashes: number;
  private isSuspect = false;

  constructor(
    private readonly directory: string,
    private readonly log: Log,
  ) {
    this.path = join(directory, 'store', 'index.mdb');
    this.statePath = join(directory, 'store', 'state');
    this.state = existsSync(this.statePath) ? readFileSync(this.statePath, 'latin1').trim() : undefined;
    this.wasClosed = this.state === this.closedState();
    const earlier = /^open (\d+)$/.exec(this.state ?? '')?.[1];
    this.crashes = this.wasClosed ? 0 : earlier === undefined ? CRASHES_BEFORE_PROBE : Number(earlier) + 1;
  }

  /** What is wrong with the database, before it is opened. Unless `isThorough`, it looks only if it has cause. */
  async findDamage(isThorough: boolean): Promise<string | undefined> {
    const sizeBytes = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
    if (sizeBytes === 0) {
      this.crashes = 0;
      return this.state === undefined ? undefined : 'it is missing or empty';
    }
    // LMDB does not write last pages that it has freed again, so a file that is as it was closed may well be short.
    const roomBytes = this.wasClosed ? Infinity : sizeBytes;
    if (!isThorough && this.crashes < CRASHES_BEFORE_PROBE && hasSoundHead(this.path, roomBytes))
      return undefined;
    this.log.info('reading the whole database, to see that it is sound');
    this.crashes = 0;
    return probeDatabase(this.path, { isInUse: false });
  }

  /** Leaves an empty cache folder. */
  setAllAside(damage: string, setAside: SetAside): void {
    this.writeState('suspect');
    const name = `database-${Date.now()}`;
    for (const path of LOST_TOGETHER) setAside.move(join(this.directory, path), join(name, path));
    for (const path of [`${this.path}-lock`, this.statePath]) rmSync(path, { force: true });
    setAside.report(
      `the database is unreadable (${damage}), so the cache, outputs/ and scratch/ start empty`,
      name,
    );
  }

  /** Before LMDB reads a file that exists, and after it has made a new one. */
  markOpen(): void {
    if (existsSync(this.path)) this.writeState(`open ${this.crashes}`);
  }

  /** The next start reads the whole file. */
  markSuspect(): void {
    this.isSuspect = true;
    this.writeState('suspect');
  }

  markClosed(): void {
    if (!this.isSuspect) this.writeState(this.closedState());
  }

  private closedState(): string {
    const stats = statSync(this.path, { throwIfNoEntry: false });
    return `closed ${stats?.ino} ${stats?.size} ${stats?.ctimeMs}`;
  }

  private writeState(state: string): void {
    try {
      const fd = openSync(this.statePath, constants.O_WRONLY | constants.O_CREAT, 0o600);
      try {
        writeSync(fd, `${state.padEnd(STATE_BYTES - 1)}\n`, 0);
      } finally {
        closeSync(fd);
      }
    } catch (err) {
      this.log.warn({ err }, `could not write ${this.statePath}`);
    }
  }
}

/** Notices a cut or overwritten file with two small reads. A false alarm costs only a probe. */
function hasSoundHead(path: string, sizeBytes: number): boolean {
  const head = Buffer.alloc(Meta.END);
  const view = new DataView(head.buffer, head.byteOffset);
  const isLittle = endianness() === 'LE';
  const fd = openSync(path, 'r');
  try {
    let pageBytes = 0;
    for (const page of [0, 1]) {
      if (readSync(fd, head, 0, head.length, page * pageBytes) < head.length) return false;
      if (page === 0) pageBytes = view.getUint32(Meta.PAGE_SIZE, isLittle);
      const pages = Number(view.getBigUint64(Meta.LAST_PAGE, isLittle)) + 1;
      if (view.getUint32(Meta.MAGIC, isLittle) !== LMDB_MAGIC) return false;
      if (pageBytes === 0 || pages * pageBytes > sizeBytes) return false;
    }
    return true;
  } finally {
    closeSync(fd);
  }
}
