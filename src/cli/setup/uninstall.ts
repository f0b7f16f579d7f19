import { existsSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { socketAccepts } from '../daemon-process.js';
import { clearDeadMounts, ensureStopped } from '../ensure-stopped.js';
import { recordPathOf } from '../setup-record.js';
import { SERVICE, findUserManager, serviceProperties, systemctl } from '../systemctl.js';
import { removeImport } from './bazelrc.js';
import { configPathOf, restoreClusters } from './config-file.js';
import type { SetupChanges } from './setup-changes.js';
import { UNITS } from './unit-files.js';

export async function uninstall(changes: SetupChanges): Promise<void> {
  const { locations, record, dryRun } = changes;
  const wasSetUp = existsSync(recordPathOf(locations));
  const manager = wasSetUp ? await findUserManager(locations) : undefined;
  if (wasSetUp && (await socketAccepts()))
    await changes.act('stop', 'the daemon', () => ensureStopped(locations));
  // A daemon that keeps failing to start has no socket, but may hold the mount.
  else if (!dryRun) await (wasSetUp ? ensureStopped(locations) : clearDeadMounts(locations));
  if (manager && (await serviceProperties('UnitFileState')).UnitFileState === 'enabled') {
    await changes.act('disable', SERVICE, () => systemctl(['disable', '--now', SERVICE]));
  }

  removeImport(changes);
  const paths = Object.keys(record.hashes).filter(
    (path) => path !== join(locations.home, '.bazelrc') && existsSync(path),
  );
  for (const path of paths) {
    if (!changes.isUntouched(path)) changes.note(`kept ${path}, which you changed`);
    else if (path === configPathOf(locations) && !record.created.includes(path)) restoreClusters(changes);
    else changes.remove(path);
  }
  if (!dryRun) {
    if (manager && paths.some((path) => UNITS.includes(basename(path)))) await systemctl(['daemon-reload']);
    rmSync(recordPathOf(locations), { force: true });
  }
  if (wasSetUp && existsSync(locations.cacheDirectory)) {
    changes.note(`kept the cache, outputs and scratch files in ${locations.cacheDirectory}`);
  }
}
