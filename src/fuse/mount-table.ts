import { readFileSync } from 'node:fs';
import { readFile, readdir, readlink } from 'node:fs/promises';

export interface MountRow {
  readonly path: string;
  /** The folder of the file system that is mounted there. */
  readonly root: string;
  readonly type: string;
  readonly source: string;
  /** For FUSE, the connection's name in /sys/fs/fuse/connections. */
  readonly deviceMinor: number;
}

/** This process's mounts, oldest first. Reading them touches none. */
export function readMountTable(): MountRow[] {
  return parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));
}

/** The mounts of every namespace that has a process which we can see. */
export async function* readAllMountTables(): AsyncGenerator<MountRow[]> {
  const namespaces = new Set<string>();
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    // Another user's namespace has no name for us, although its table can be read.
    const namespace = await readlink(`/proc/${pid}/ns/mnt`).catch(() => pid);
    if (namespaces.has(namespace)) continue;
    const text = await readFile(`/proc/${pid}/mountinfo`, 'utf8').catch(() => '');
    if (text === '') continue;
    namespaces.add(namespace);
    yield parseMountTable(text);
  }
}

function parseMountTable(text: string): MountRow[] {
  const unescape = (field = ''): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  const lines = text.trimEnd().split('\n');
  return lines.map((line) => {
    const fields = line.split(' ');
    const separator = fields.indexOf('-');
    return {
      root: unescape(fields[3]),
      path: unescape(fields[4]),
      type: unescape(fields[separator + 1]),
      source: unescape(fields[separator + 2]),
      deviceMinor: Number(fields[2]?.split(':')[1]),
    };
  });
}
