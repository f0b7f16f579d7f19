import { closeSync, readdirSync, writeFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { internal } from '../base/status-error.js';
import type { protobuf, resourceUsage } from '../reapi/messages.js';

// Node's `spawn` forks, which stops the event loop for a time that grows with the heap. It also passes on
// LMDB's descriptors and drops the child's resource use. `posix_spawn` and `wait4` do none of that.
const libc = koffi.load(null);
const bind = (signature: string): ((...args: unknown[]) => number) =>
  libc.func(signature) as (...args: unknown[]) => number;

const posixSpawn = bind('int posix_spawn(void *, str, void *, void *, str *, str *)');
const initActions = bind('int posix_spawn_file_actions_init(void *)');
const destroyActions = bind('int posix_spawn_file_actions_destroy(void *)');
const addDup2 = bind('int posix_spawn_file_actions_adddup2(void *, int, int)');
const addClose = bind('int posix_spawn_file_actions_addclose(void *, int)');
const initAttributes = bind('int posix_spawnattr_init(void *)');
const setFlags = bind('int posix_spawnattr_setflags(void *, short)');
const setDefaultSignals = bind('int posix_spawnattr_setsigdefault(void *, void *)');
const pipe2 = bind('int pipe2(void *, int)');
const memfdCreate = bind('int memfd_create(str, uint)');
const lseek = bind('long lseek(int, long, int)');
const wait4 = bind('int wait4(int, void *, int, void *)');
const addCloseFrom = bindCloseFrom();

const O_CLOEXEC = 0o2000000;
const MFD_CLOEXEC = 1;
const WNOHANG = 1;
const SETSIGDEF = 0x04;
const SETSIGMASK = 0x08;
const SETSID = 0x80;
/** More than either of the opaque structs takes in any libc. */
const STRUCT_BYTES = 512;
const RUSAGE_LONGS = 18;

const attributes = Buffer.alloc(STRUCT_BYTES);
initAttributes(attributes);
// Node ignores SIGPIPE, and a child would inherit that.
setDefaultSignals(attributes, Buffer.alloc(128, 0xff));
setFlags(attributes, SETSIGDEF | SETSIGMASK | SETSID);

export interface Exit {
  /** As a shell gives it: 128 and the number of a fatal signal. */
  readonly code: number;
  readonly usage: resourceUsage.IPOSIXResourceUsage;
}

/** A process that leads a session of its own. */
export interface Session {
  readonly pid: number;
  /** Its descriptors 1, 2 and 3. */
  readonly outputs: readonly [Socket, Socket, Socket];
  readonly exited: Promise<Exit>;
  /** Gives its descriptor 4 an end of file, as the daemon's death does. It must be called in the end. */
  hangUp(): void;
}

const running = new Map<number, (exit: Exit) => void>();
process.on('SIGCHLD', reap);

/** The program must lie outside the mount: this thread waits until it is loaded. */
export function spawnSession(argv: readonly string[], input: string): Session {
  const opened = new Set<number>();
  const pipe = (): [number, number] => {
    const fds = new Int32Array(2);
    check('pipe2', pipe2(fds, O_CLOEXEC));
    const [readEnd = -1, writeEnd = -1] = fds;
    opened.add(readEnd).add(writeEnd);
    return [readEnd, writeEnd];
  };
  try {
    const stdin = check('memfd_create', memfdCreate('clientd', MFD_CLOEXEC));
    opened.add(stdin);
    writeFileSync(stdin, input);
    lseek(stdin, 0, 0);
    const [first, second, third, lifeline] = [pipe(), pipe(), pipe(), pipe()];
    const pid = spawn(argv, [stdin, first[1], second[1], third[1], lifeline[0]]);
    for (const kept of [first[0], second[0], third[0], lifeline[1]]) opened.delete(kept);
    const reader = ([fd]: [number, number]): Socket => new Socket({ fd, readable: true, writable: false });
    const held = [lifeline[1]];
    // A signal handler alone does not keep the event loop alive.
    const keepAlive = setInterval(reap, 1000);
    return {
      pid,
      outputs: [reader(first), reader(second), reader(third)],
      exited: new Promise<Exit>((resolve) => running.set(pid, resolve)).finally(() =>
        clearInterval(keepAlive),
      ),
      hangUp: () => held.splice(0).forEach((fd) => closeSync(fd)),
    };
  } finally {
    for (const fd of opened) closeSync(fd);
  }
}

function spawn(argv: readonly string[], fds: readonly number[]): number {
  const actions = Buffer.alloc(STRUCT_BYTES);
  initActions(actions);
  try {
    fds.forEach((fd, target) => addDup2(actions, fd, target));
    addCloseFrom(actions, fds.length);
    const pid = new Int32Array(1);
    const failure = posixSpawn(pid, argv[0], actions, attributes, [...argv, null], [null]);
    if (failure === 0 && pid[0]) return pid[0];
    const errno = getSystemErrorName(-failure);
    throw internal(`starting ${argv[0]} failed with ${errno}`, { errno });
  } finally {
    destroyActions(actions);
  }
}

function bindCloseFrom(): (actions: Buffer, first: number) => unknown {
  try {
    return bind('int posix_spawn_file_actions_addclosefrom_np(void *, int)');
  } catch {
    // musl, and glibc before 2.34.
    return (actions, first) => {
      for (const fd of readdirSync('/proc/self/fd').map(Number)) if (fd >= first) addClose(actions, fd);
    };
  }
}

function reap(): void {
  for (const [pid, resolve] of running) {
    const status = new Int32Array(1);
    const usage = koffi.sizeof('long') === 8 ? new BigInt64Array(RUSAGE_LONGS) : new Int32Array(RUSAGE_LONGS);
    if (wait4(pid, status, WNOHANG, usage) !== pid) continue;
    running.delete(pid);
    const [bits = 0] = status;
    const signal = bits & 0x7f;
    resolve({ code: signal ? 128 + signal : bits >> 8, usage: usageOf((index) => Number(usage[index])) });
  }
}

function usageOf(field: (index: number) => number): resourceUsage.IPOSIXResourceUsage {
  const time = (index: number): protobuf.IDuration => ({
    seconds: field(index),
    nanos: field(index + 1) * 1000,
  });
  return {
    userTime: time(0),
    systemTime: time(2),
    // A child starts with its parent's peak, so only a higher one is its own.
    maximumResidentSetSize: field(4) > process.resourceUsage().maxRSS ? field(4) * 1024 : undefined,
    pageReclaims: field(8),
    pageFaults: field(9),
    blockInputOperations: field(11),
    blockOutputOperations: field(12),
    voluntaryContextSwitches: field(16),
    involuntaryContextSwitches: field(17),
  };
}

function check(name: string, result: number): number {
  if (result >= 0) return result;
  const errno = getSystemErrorName(-koffi.errno());
  throw internal(`${name} failed with ${errno}`, { errno });
}
