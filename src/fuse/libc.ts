import koffi from 'koffi';
import { type Bound, check } from './unix-socket.js';

const libc = koffi.load(null);

const fcntl = libc.func('int fcntl(int, int, ...)') as Bound<[number, number, 'int', number]>;
const mount = libc.func('int mount(str, str, str, ulong, str)') as Bound<
  [string, string, string, number, string]
>;
const umount2 = libc.func('int umount2(str, int)') as Bound<[string, number]>;

/** `read(2)` itself. Node's throws at EAGAIN, which costs more than a whole request. */
export const read = libc.func('intptr_t read(int, void *, size_t)') as Bound<[number, Buffer, number]>;
export const lastErrno = (): number => koffi.errno();

const F_SETFD = 2;
const FD_CLOEXEC = 1;
const F_SETFL = 4;
const O_NONBLOCK = 0o4000;
const MS_NOSUID = 2;
const MS_NODEV = 4;
const MS_NOATIME = 1024;
const MNT_FORCE = 1;
const MNT_DETACH = 2;

export function setNonBlocking(fd: number): void {
  check('fcntl', fcntl(fd, F_SETFL, 'int', O_NONBLOCK));
}

export function setCloseOnExec(fd: number): void {
  check('fcntl', fcntl(fd, F_SETFD, 'int', FD_CLOEXEC));
}

export function mountAsRoot(source: string, path: string, type: string, options: string): void {
  check('mount', mount(source, path, type, MS_NOSUID | MS_NODEV | MS_NOATIME, options));
}

/** Aborts the mount's connection, and detaches it even if it is in use. */
export function unmountAsRoot(path: string): void {
  check('umount', umount2(path, MNT_FORCE | MNT_DETACH));
}
