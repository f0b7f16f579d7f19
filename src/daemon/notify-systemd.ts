import { closeSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import type { Log } from '../base/log.js';

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0o2000000;

/** A `sockaddr_un`. A leading "@" stands for the NUL of an abstract name, which has none at its end. */
function socketAddress(name: string): Buffer {
  const family = Buffer.from(Uint16Array.of(AF_UNIX).buffer);
  return Buffer.concat([family, Buffer.from(name.startsWith('@') ? `\0${name.slice(1)}` : `${name}\0`)]);
}

/** Node has no unix datagram sockets. */
function sendDatagram(address: Buffer, message: Buffer): void {
  const libc = koffi.load(null);
  const socket = libc.func('int socket(int, int, int)');
  const sendto = libc.func('intptr_t sendto(int, void *, size_t, int, void *, uint32_t)');
  const check = (result: unknown): number => {
    if (Number(result) < 0) throw new Error(getSystemErrorName(-koffi.errno()));
    return Number(result);
  };
  const fd = check(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  try {
    check(sendto(fd, message, message.length, 0, address, address.length));
  } finally {
    closeSync(fd);
  }
}

/**
 * Gives a function that sends assignments such as `READY=1` to the service manager, if there is one.
 * It takes the socket's name out of `env`, so that no child speaks for the daemon.
 */
export function systemdNotifier(env: NodeJS.ProcessEnv, log: Log): (...assignments: string[]) => void {
  const name = env.NOTIFY_SOCKET;
  delete env.NOTIFY_SOCKET;
  return (...assignments) => {
    if (!name) return;
    const message = assignments.map((assignment) => assignment.replaceAll('\n', ' ')).join('\n');
    try {
      sendDatagram(socketAddress(name), Buffer.from(message));
    } catch (error) {
      log.warn({ err: error, socket: name }, 'could not notify systemd');
    }
  };
}
