import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { StatusError, failedPrecondition } from '../../base/status-error.js';

/** The addon's interface is not a public one, so we take no version but the one whose source we follow. */
const VERSION = '2.2.6';
const PACKAGE_FOLDER = fileURLToPath(new URL('../../..', import.meta.url));

/** `call` is the memory of the libfuse thread that waits for the answer. */
export type Handler = (call: Buffer, opcode: number, ...args: unknown[]) => void;
export type Signal = (call: Buffer, result: number, ...values: unknown[]) => void;

/**
 * fuse-native's addon, without its JavaScript. That drops the handle of `fgetattr`, cuts extended attributes
 * short, times requests out, stats the mount point and passes its path through a shell.
 */
export interface Binding {
  readonly [opcode: `op_${string}`]: number;
  readonly [signal: `fuse_native_signal_${string}`]: Signal;
  readonly sizeof_fuse_thread_t: number;
  fuse_native_mount(
    path: string,
    options: string,
    state: Buffer,
    receiver: object,
    allocate: (sizeBytes: number) => Buffer,
    handlers: (Handler | undefined)[],
    implemented: Uint32Array,
  ): void;
  /** Only lets the event loop end. */
  fuse_native_unmount(path: string, state: Buffer): void;
}

export function loadBinding(): Binding {
  try {
    const manifest = createRequire(import.meta.url).resolve('fuse-native/package.json');
    const require = createRequire(manifest);
    const { version } = require(manifest) as { version: string };
    if (version !== VERSION) throw failedPrecondition(`version ${version} is installed`);
    return (require('node-gyp-build') as (folder: string) => Binding)(dirname(manifest));
  } catch (error) {
    const [cause] = StatusError.from(error).message.split('\n');
    throw failedPrecondition(
      `the libfuse driver cannot load fuse-native ${VERSION} (${cause}); install libfuse 2, as with ` +
        `"sudo apt install libfuse2", and run "npm install --no-save fuse-native@${VERSION}" in ` +
        `${PACKAGE_FOLDER}, or set mount.driver to "kernel"`,
    );
  }
}
