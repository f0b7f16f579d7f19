import { existsSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { untilAborted } from '../../base/clock.js';
import { failedPrecondition } from '../../base/status-error.js';
import type { Driver } from '../driver.js';
import { setCloseOnExec } from '../libc.js';
import type { MountPoint } from '../mount-point.js';
import { type MountRow, readMountTable } from '../mount-table.js';
import { type Binding, type Handler, loadBinding } from './binding.js';
import { Session } from './session.js';

const INIT_TIMEOUT_MS = 10_000;
const MAX_PATH_BYTES = 1023;
const OPCODE_COUNT = 35;

/** libfuse cannot be told that the tree has changed, so the kernel must ask each time. */
const OPTIONS = ['entry_timeout=0', 'attr_timeout=0', 'negative_timeout=0', 'use_ino', 'big_writes'];

/** libfuse's threads use this memory, and nothing says when they have ended. */
const threadMemory: Buffer[] = [];

function allocate(sizeBytes: number): Buffer {
  const memory = Buffer.alloc(sizeBytes);
  threadMemory.push(memory);
  return memory;
}

/** The driver that goes through libfuse 2's path-based interface, with the kernel's caches off. */
export const mountLibfuse: Driver = async ({ mountPoint, fileSystem, log }) => {
  checkMountPoint(mountPoint);
  const binding = loadBinding();
  const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
  const session = new Session(fileSystem, owner, log);
  const state = allocate(binding.sizeof_fuse_thread_t);
  const initialized = start(binding, mountPoint, state, session);
  hideDeviceFromChildren();

  async function unmount(): Promise<void> {
    session.close();
    fileSystem.attachKernelCache(undefined);
    try {
      abortConnection(mountPoint);
      await mountPoint.unmount();
    } finally {
      binding.fuse_native_unmount(mountPoint.path, state);
    }
  }

  try {
    await untilAborted(initialized, AbortSignal.timeout(INIT_TIMEOUT_MS));
  } catch (error) {
    await unmount();
    throw error;
  }
  fileSystem.attachKernelCache(session.files);
  return {
    get isAlive() {
      return findRow(mountPoint) !== undefined;
    },
    unmount,
    succession: { problem: 'the libfuse driver cannot hand it over' },
  };
};

function checkMountPoint({ path, options }: MountPoint): void {
  if (options.includes('allow_other')) {
    throw failedPrecondition(
      'the libfuse driver cannot tell users apart; turn mount.allowOther off, or set mount.driver to "kernel"',
    );
  }
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw failedPrecondition(`the libfuse driver needs a mount.path of at most ${MAX_PATH_BYTES} bytes`);
  }
  if (!existsSync('/dev/fuse')) {
    throw failedPrecondition(
      'there is no /dev/fuse; run "sudo modprobe fuse", or pass the device to the container',
    );
  }
}

/** Mounts, or throws. The promise resolves at the kernel's first request. */
function start(binding: Binding, mountPoint: MountPoint, state: Buffer, session: Session): Promise<void> {
  const handlers = new Array<Handler | undefined>(OPCODE_COUNT);
  const implemented = new Uint32Array(OPCODE_COUNT);
  function register(name: string, handle: Handler): void {
    const opcode = binding[`op_${name}`];
    if (opcode === undefined) throw failedPrecondition(`fuse-native has no operation "${name}"`);
    handlers[opcode] = handle;
    implemented[opcode] = 1;
  }
  const signal = (name: string, call: Buffer, result: number, ...values: unknown[]): void =>
    binding[`fuse_native_signal_${name}`]?.(call, result, ...values);

  for (const name of Object.keys(session.operations)) {
    register(name, (call, _, ...args) => {
      void session.handle(name, call, args, (result, ...values) => signal(name, call, result, ...values));
    });
  }
  const initialized = new Promise<void>((resolve) => {
    register('init', (call) => {
      signal('init', call, 0);
      resolve();
    });
  });

  const options = `-o${[...mountPoint.options, ...OPTIONS].join(',')}`;
  try {
    binding.fuse_native_mount(mountPoint.path, options, state, session, allocate, handlers, implemented);
  } catch {
    throw failedPrecondition(
      `libfuse could not mount ${mountPoint.path}, and wrote why to standard error; ` +
        'it needs "fusermount" and the right to open /dev/fuse',
    );
  }
  return initialized;
}

/** A child that inherited libfuse's descriptor would keep a killed daemon's mount hanging instead of dead. */
function hideDeviceFromChildren(): void {
  for (const fd of readdirSync('/proc/self/fd')) {
    let target: string;
    try {
      target = readlinkSync(`/proc/self/fd/${fd}`);
    } catch {
      // It has been closed since, as the listing's own has.
      continue;
    }
    if (target === '/dev/fuse') setCloseOnExec(Number(fd));
  }
}

function findRow({ path, options }: MountPoint): MountRow | undefined {
  return readMountTable().find((row) => row.path === path && options.includes(`fsname=${row.source}`));
}

/** Ends libfuse's threads even while programs use the mount. */
function abortConnection(mountPoint: MountPoint): void {
  const row = findRow(mountPoint);
  try {
    if (row) writeFileSync(`/sys/fs/fuse/connections/${row.deviceMinor}/abort`, '1');
  } catch {
    // Without the control files, those programs get EIO until we exit.
  }
}
