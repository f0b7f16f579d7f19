import { access, constants, stat } from 'node:fs/promises';
import { quote } from '../../base/status-error.js';
import type { MountConfig } from '../../config/config.js';
import { FUSE_REMEDIES, MountPoint, type MountState } from '../../fuse/mount-point.js';
import type { admin } from '../../reapi/messages.js';
import { type Verdict, fault } from './check.js';
import { nearestExisting } from './nearest-existing.js';

function judgeMount(mountPoint: MountPoint, { health, isOurs, row }: MountState): Verdict {
  const { path } = mountPoint;
  if (health === 'dead') {
    const message = `${path} is a dead mount: its daemon is gone`;
    return [fault('mount-dead', message, `run "fusermount3 -uz ${path}"`, () => mountPoint.detachIfDead())];
  }
  if (!isOurs) return [fault('mount-taken', `${row.source} is mounted on ${path}`, FUSE_REMEDIES.taken)];
  if (health === 'live') return `${path} answers`;
  // Not for --fix: the daemon may be only slow, and an abort fails every open file.
  const abort = `echo 1 > /sys/fs/fuse/connections/${row.deviceMinor}/abort`;
  const remedy = `run "clientd stop" and "clientd start"; "${abort}" frees what waits on it`;
  return [fault('mount-hung', `${path} does not answer`, remedy)];
}

async function judgeFolder(mountPoint: MountPoint): Promise<Verdict | undefined> {
  const { path } = mountPoint;
  const existing = await nearestExisting(path);
  const isWritable = await access(existing, constants.W_OK).then(
    () => true,
    () => false,
  );
  if (!isWritable || !(await stat(existing)).isDirectory()) {
    const message = `${existing} is not a folder that you may write to`;
    return [fault('mount-point-unusable', message, 'set mount.path to a folder of your own')];
  }
  const stranger = existing === path ? mountPoint.findStranger() : undefined;
  if (stranger === undefined) return undefined;
  const message = `${path} holds ${quote(stranger)}, which a mount would hide`;
  return [fault('mount-point-not-empty', message, FUSE_REMEDIES.notEmpty)];
}

export async function checkMount(
  mount: MountConfig,
  cacheDirectory: string,
  status: admin.Status | undefined,
): Promise<Verdict> {
  const mountPoint = MountPoint.locate(mount, cacheDirectory);
  const state = await mountPoint.probe();
  if (state) return judgeMount(mountPoint, state);
  const verdict = await judgeFolder(mountPoint);
  if (verdict) return verdict;
  if (!status) return `${mountPoint.path} is free to mount on`;
  if (status.mountProblem) {
    const message = `the daemon could not mount: ${status.mountProblem}`;
    return [fault('mount-failed', message, 'put that right, then run "clientd stop" and "clientd start"')];
  }
  const remedy = 'restart the daemon, without settings such as PrivateMounts or ProtectHome in its unit';
  return [fault('mount-missing', `the daemon runs, but nothing is mounted on ${mountPoint.path}`, remedy)];
}
