// What Node's sockets lack: datagrams, and passing a descriptor. Linux's numbers.
import { closeSync } from 'node:fs';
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

export type Bound<Arguments extends unknown[]> = (...args: Arguments) => number;

const socket = libc.func('int socket(int, int, int)') as Bound<[number, number, number]>;
const bind = libc.func('int bind(int, void *, uint32_t)') as Bound<[number, Buffer, number]>;
const socketpair = libc.func('int socketpair(int, int, int, void *)') as Bound<
  [number, number, number, Int32Array]
>;
const recvmsg = libc.func('intptr_t recvmsg(int, clientd_msghdr *, int)') as Bound<[number, object, number]>;
const sendmsg = libc.func('intptr_t sendmsg(int, clientd_msghdr *, int)') as Bound<[number, object, number]>;

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0o2000000;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x40000000;
const MAX_MESSAGE_BYTES = 4096;
/** In 32-bit words, a cmsghdr is its length, then its level and its type. The descriptor follows. */
const LEVEL_AT = koffi.sizeof('size_t') / 4;
const FD_AT = LEVEL_AT + 2;
const CONTROL_WORDS = FD_AT + LEVEL_AT;

export interface Message {
  readonly text: string;
  readonly fd: number | undefined;
}

export function check(name: string, result: number): number {
  if (result >= 0) return result;
  const errno = getSystemErrorName(-koffi.errno());
  throw internal(`${name} failed with ${errno}`, { errno });
}

export function socketPair(): [number, number] {
  const fds = new Int32Array(2);
  check('socketpair', socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds));
  return [fds[0] ?? -1, fds[1] ?? -1];
}

export function bindDatagramSocket(name: string): number {
  const fd = check('socket', socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  const address = socketAddress(name);
  check('bind', bind(fd, address, address.length));
  return fd;
}

export function sendDatagram(name: string, { text, fd }: Message): void {
  const control = fd === undefined ? null : new Int32Array(CONTROL_WORDS);
  control?.set([4 * (FD_AT + 1)]);
  control?.set([SOL_SOCKET, SCM_RIGHTS, fd ?? 0], LEVEL_AT);
  const sender = check('socket', socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  try {
    check('sendmsg', sendmsg(sender, messageHeader(socketAddress(name), Buffer.from(text), control), 0));
  } finally {
    closeSync(sender);
  }
}

/** Takes a message if one is waiting. No child inherits its descriptor. */
export function receiveMessage(receiver: number): Message | undefined {
  const bytes = Buffer.alloc(MAX_MESSAGE_BYTES);
  const control = new Int32Array(new ArrayBuffer(4 * CONTROL_WORDS));
  const length = recvmsg(receiver, messageHeader(null, bytes, control), MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  return length > 0
    ? { text: bytes.toString('utf8', 0, length), fd: control[FD_AT] || undefined }
    : undefined;
}

function messageHeader(name: Buffer | null, bytes: Buffer, control: Int32Array | null): object {
  return {
    name,
    nameLength: name?.length ?? 0,
    vectors: { base: bytes, length: bytes.length },
    vectorCount: 1,
    control,
    controlLength: control?.byteLength ?? 0,
    flags: 0,
  };
}

/** A `sockaddr_un`. A leading "@" stands for the NUL of an abstract name, which has none at its end. */
function socketAddress(name: string): Buffer {
  const family = Buffer.from(Uint16Array.of(AF_UNIX).buffer);
  return Buffer.concat([family, Buffer.from(name.startsWith('@') ? `\0${name.slice(1)}` : `${name}\0`)]);
}
