import { lstat, readdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { MountConfig } from '../../config/config.js';
import { MountPoint } from '../../fuse/mount-point.js';
import type { admin } from '../../reapi/messages.js';
import { allowsMount } from './apparmor-rules.js';
import { type Verdict, fault } from './check.js';
import { readText } from './read-text.js';

const POLICY = '/etc/apparmor.d';
const PROFILE = join(POLICY, 'fusermount3');
const MAX_FILES = 500;

/** A file, or a folder's files, followed by all that they include. */
async function readPolicy(path: string, seen = new Set<string>()): Promise<string> {
  if (seen.has(path) || seen.size === MAX_FILES) return '';
  seen.add(path);
  const text = (await readText(path)) ?? '';
  const includes = text.matchAll(/^\s*#?include\s+(?:if exists\s+)?[<"](.+?)[>"]/gm);
  const others = [
    ...[...includes].map(([, name = '']) => resolve(POLICY, name)),
    ...(await readdir(path).catch(() => [])).map((name) => join(path, name)),
  ];
  const texts = [text];
  for (const other of others) texts.push(await readPolicy(other, seen));
  return texts.join('\n');
}

/** Only root may list the loaded profiles, so this goes by the files that they are loaded from. */
export async function checkAppArmor(
  mount: MountConfig,
  cacheDirectory: string,
  status: admin.Status | undefined,
): Promise<Verdict> {
  if (!(await readText('/sys/module/apparmor/parameters/enabled'))?.startsWith('Y')) return 'not in use';
  const isDisabled = await lstat(join(POLICY, 'disable/fusermount3')).catch(() => undefined);
  if (isDisabled || !(await readText(PROFILE))) return 'it has no profile for fusermount3';
  const { path } = MountPoint.locate(mount, cacheDirectory);
  const hasMounted = status?.mountPath === path || status?.mountPath === mount.path;
  if (hasMounted || allowsMount(await readPolicy(PROFILE), path)) return `fusermount3 may mount on ${path}`;
  const remedy =
    `set mount.path to a folder that it allows, such as one below /home; or add the rules ` +
    `'mount fstype=fuse.clientd -> "${path}/",' and 'umount "${path}/",' to ${POLICY}/local/fusermount3, ` +
    `and run "sudo apparmor_parser -r ${PROFILE}"`;
  return [fault('apparmor-denies-mount', `${PROFILE} allows no mount on ${path}`, remedy)];
}
