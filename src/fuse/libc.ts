import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { internal } from '../base/status-error.js';

const libc = koffi.load(null);

koffi.struct('clientd_iovec', { base: 'void *', length: 'size_t' });
koffi.struct('clientd_msghdr', {
  name: 'void *',
  nameLength: 'uint32_t',
  vectors: 'clientd_iovec *',
  vectorCount: 'size_t',
  control: 'void *',
  controlLength: 'size_t',
  flags: 'int',
});

type Bound<Arguments extends unknown[]> = (...args: Arguments) => number;

const socketpair = libc.func('int socketpair(int, int, int, void *)') as Bound<
  [number, number, number, Int32Array]
>;
const recvmsg = libc.func('intptr_t recvmsg(int, clientd_msghdr *, int)') as Bound<[number, object, number]>;
const fcntl = libc.func('int fcntl(int, int, ...)') as Bound<[number, number, 'int', number]>;
const mount = libc.func('int mount(str, str, str, ulong, str)') as Bound<
  [string, string, string, number, string]
>;
const umount2 = libc.func('int umount2(str, int)') as Bound<[string, number]>;

/** `read(2)` itself. Node's throws at EAGAIN, which costs more than a whole request. */
export const read = libc.func('intptr_t read(int, void *, size_t)') as Bound<[number, Buffer, number]>;
export const lastErrno = (): number => koffi.errno();

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_CLOEXEC = 0o2000000;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x40000000;
const F_SETFD = 2;
const FD_CLOEXEC = 1;
const F_SETFL = 4;
const O_NONBLOCK = 0o4000;
const MS_NOSUID = 2;
const MS_NODEV = 4;
const MS_NOATIME = 1024;
const MNT_FORCE = 1;
const MNT_DETACH = 2;
const SIZE_T_BYTES = koffi.sizeof('size_t');

function check(name: string, result: number): void {
  if (result >= 0) return;
  const errno = getSystemErrorName(-koffi.errno());
  throw internal(`${name} failed with ${errno}`, { errno });
}

export function socketPair(): [number, number] {
  const fds = new Int32Array(2);
  check('socketpair', socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds));
  return [fds[0] ?? -1, fds[1] ?? -1];
}

/** Takes a descriptor that is already waiting on the socket. No child inherits it. */
export function receiveDescriptor(socket: number): number {
  // A cmsghdr is its length, its level and its type. The descriptor follows.
  const control = new Int32Array(new ArrayBuffer(128));
  const vectors = { base: Buffer.alloc(1), length: 1 };
  const message = {
    name: null,
    nameLength: 0,
    vectors,
    vectorCount: 1,
    control,
    controlLength: 128,
    flags: 0,
  };
  check('recvmsg', recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC));
  const fd = control[SIZE_T_BYTES / 4 + 2];
  if (!fd) throw internal('fusermount3 sent no descriptor');
  return fd;
}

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
