import { readFile } from 'node:fs/promises';
import { type Socket, isIPv4 } from 'node:net';
import { endianness } from 'node:os';

const ESTABLISHED = '01';
/** The table is read in pieces, and can miss a row that moves meanwhile. */
const ATTEMPTS = 3;

/** An end of a loopback connection as /proc/net/tcp and tcp6 can spell it. IPv6 sockets carry IPv4 too. */
function spellings(address: string, port: number): string[] {
  const ipv4 = address.replace(/^::ffff:/, '');
  let forms: number[][] = [];
  if (isIPv4(ipv4) && ipv4.startsWith('127.')) {
    const octets = ipv4.split('.').map(Number);
    forms = [octets, [...Array<number>(10).fill(0), 0xff, 0xff, ...octets]];
  } else if (address === '::1') {
    forms = [[...Array<number>(15).fill(0), 1]];
  }
  return forms.map((form) => {
    const words = endianness() === 'LE' ? Buffer.from(form).swap32() : Buffer.from(form);
    return `${words.toString('hex')}:${port.toString(16).padStart(4, '0')}`.toUpperCase();
  });
}

/** The user whose program is at the other end of a loopback connection, if the kernel can tell. */
export async function peerUser(socket: Socket): Promise<number | undefined> {
  const theirs = spellings(socket.remoteAddress ?? '', socket.remotePort ?? 0);
  const ours = spellings(socket.localAddress ?? '', socket.localPort ?? 0);
  for (let attempt = 0; attempt < ATTEMPTS && theirs.length > 0 && !socket.destroyed; attempt++) {
    const read = (name: string): Promise<string> => readFile(`/proc/net/${name}`, 'latin1').catch(() => '');
    const table = (await Promise.all([read('tcp'), read('tcp6')])).join('');
    for (const [index, end] of theirs.entries()) {
      const start = table.indexOf(`: ${end} ${ours[index]} ${ESTABLISHED} `);
      if (start < 0) continue;
      // Only an established row with an inode has an owner: once its program has closed it, a row says root.
      const [, , , , , , , uid, , inode] = table.slice(start, table.indexOf('\n', start)).split(/ +/);
      return inode === '0' ? undefined : Number(uid);
    }
  }
  return undefined;
}

/** Whether the program at the other end is one of the user who runs the daemon. */
export async function isOwner(socket: Socket): Promise<boolean> {
  return (await peerUser(socket)) === (process.getuid?.() ?? -1);
}
