import { readFileSync } from 'node:fs';

export interface MountRow {
  readonly path: string;
  readonly type: string;
  readonly source: string;
  /** For FUSE, the connection's name in /sys/fs/fuse/connections. */
  readonly deviceMinor: number;
}

/** This process's mounts, oldest first. Reading them touches none. */
export function readMountTable(): MountRow[] {
  const unescape = (field = ''): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  const lines = readFileSync('/proc/self/mountinfo', 'utf8').trimEnd().split('\n');
  return lines.map((line) => {
    const fields = line.split(' ');
    const separator = fields.indexOf('-');
    return {
      path: unescape(fields[4]),
      type: unescape(fields[separator + 1]),
      source: unescape(fields[separator + 2]),
      deviceMinor: Number(fields[2]?.split(':')[1]),
    };
  });
}
