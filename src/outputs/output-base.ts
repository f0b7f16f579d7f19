import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { bytesToText } from '../vfs/byte-string.js';
import { decodeBazelPath } from './artifact-path.js';
import type { OutputPathRecord } from './output-path-records.js';
import { lookOutside } from './outside-path.js';

/** Where Bazel links to its output path, below the output base. */
const EXECROOT_LINK = /^(.+)\/execroot\/[^/]+\/[^/]+$/s;
/** Bazel keeps the workspace's path in this file of the output base. */
const WORKSPACE_FILE = 'DO_NOT_BUILD_HERE';
const MAX_PATH_BYTES = 4096;

type Aliases = OutputPathRecord['aliases'];

/** What can be seen from here of a client's output base. A container's cannot be seen at all. */
export interface OutputBaseSighting {
  readonly link: 'link' | 'folder' | 'absent' | 'unknown';
  readonly base: 'present' | 'absent' | 'unknown';
  /** Tells the folder around the base from another at its path, such as the mount point of an unplugged disk. */
  readonly parentIdentity: string | undefined;
  readonly workspace: string | undefined;
}

export const UNSEEN: OutputBaseSighting = {
  link: 'unknown',
  base: 'unknown',
  parentIdentity: undefined,
  workspace: undefined,
};

/** The client's `bazel-out`. */
function linkOf(aliases: Aliases): string | undefined {
  const link = Object.keys(aliases).find((alias) => isAbsolute(alias) && aliases[alias] === '.');
  return link && bytesToText(decodeBazelPath(link));
}

export function outputBaseOf(aliases: Aliases): string | undefined {
  return EXECROOT_LINK.exec(linkOf(aliases) ?? '')?.[1];
}

export async function lookAtOutputBase(aliases: Aliases, mountPath: string): Promise<OutputBaseSighting> {
  const linkPath = linkOf(aliases);
  if (linkPath === undefined) return UNSEEN;
  const seen = await lookOutside(linkPath, mountPath, { followsLast: false });
  let link: OutputBaseSighting['link'] = seen.kind === 'absent' ? 'absent' : 'unknown';
  if (seen.kind === 'found') link = seen.stats.isDirectory() ? 'folder' : 'link';

  const basePath = outputBaseOf(aliases);
  if (basePath === undefined) return { ...UNSEEN, link };
  const base = await lookOutside(basePath, mountPath);
  const parent = await lookOutside(dirname(basePath), mountPath);
  const parentIdentity = parent.kind === 'found' ? `${parent.stats.dev}:${parent.stats.ino}` : undefined;
  if (base.kind !== 'found') {
    return {
      link,
      base: base.kind === 'absent' ? 'absent' : 'unknown',
      parentIdentity,
      workspace: undefined,
    };
  }
  return { link, base: 'present', parentIdentity, workspace: await readWorkspace(base.path) };
}

async function readWorkspace(base: string): Promise<string | undefined> {
  const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
  try {
    const file = await open(join(base, WORKSPACE_FILE), flags);
    const { buffer, bytesRead } = await file
      .read({ buffer: Buffer.alloc(MAX_PATH_BYTES) })
      .finally(() => file.close());
    const path = buffer.toString('utf8', 0, bytesRead).trim();
    return isAbsolute(path) ? path : undefined;
  } catch {
    return undefined;
  }
}
