import { open, stat } from 'node:fs/promises';
import { errnoOf } from '../../base/status-error.js';
import type { MountConfig } from '../../config/config.js';
import { FUSE_REMEDIES } from '../../fuse/mount-point.js';
import { type Finding, type Verdict, fault, verdictOf } from './check.js';
import { findProgram } from './find-program.js';
import { readText } from './read-text.js';

const SETUID = 0o4000;

async function checkDevice(): Promise<Finding[]> {
  try {
    await (await open('/dev/fuse', 'r+')).close();
    return [];
  } catch (error) {
    const errno = errnoOf(error);
    if (errno === 'EACCES') {
      return [fault('fuse-device-denied', 'you may not open /dev/fuse', FUSE_REMEDIES.closedDevice)];
    }
    const message = errno === 'ENOENT' ? 'there is no /dev/fuse' : `/dev/fuse cannot be opened (${errno})`;
    return [fault('fuse-device-missing', message, FUSE_REMEDIES.noDevice)];
  }
}

async function checkFusermount(): Promise<Finding[]> {
  const path = await findProgram('fusermount3');
  if (!path) return [fault('fusermount-missing', 'fusermount3 is not on PATH', FUSE_REMEDIES.noFusermount)];
  if (((await stat(path)).mode & SETUID) !== 0) return [];
  const remedy = "put the system's fusermount3 first on PATH, or install FUSE 3 again";
  return [fault('fusermount-not-setuid', `${path} is not setuid, so it cannot mount`, remedy)];
}

async function checkAllowOther(): Promise<Finding[]> {
  if (/^\s*user_allow_other\s*(#.*)?$/m.test((await readText('/etc/fuse.conf')) ?? '')) return [];
  return [fault('fuse-allow-other', 'mount.allowOther needs user_allow_other', FUSE_REMEDIES.allowOther)];
}

export async function checkFuse({ allowOther }: MountConfig): Promise<Verdict> {
  const findings = await checkDevice();
  if (process.getuid?.() === 0) return verdictOf(findings, '/dev/fuse opens');
  findings.push(...(await checkFusermount()));
  if (allowOther) findings.push(...(await checkAllowOther()));
  return verdictOf(findings, '/dev/fuse opens, and fusermount3 is installed');
}
