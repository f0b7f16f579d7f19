import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { failedPrecondition } from '../base/status-error.js';
import { type Locations, findLocations } from '../config/locations.js';
import { defineCommand } from './command.js';
import { KEEPER_LOCK, hasEnded, lockHolder } from './daemon-process.js';
import { runServiceJob } from './ensure-running.js';
import { start } from './start.js';
import { hasService, isServiceProcess } from './systemctl.js';

const POLL_MS = 25;

async function replaceDaemon(locations: Locations): Promise<void> {
  const pid = lockHolder(locations.cacheDirectory);
  if (pid === undefined) return;
  const keeper = lockHolder(locations.cacheDirectory, KEEPER_LOCK);
  if (keeper !== undefined) {
    process.kill(keeper, 'SIGHUP');
    // The keeper kills a daemon that takes too long.
    while (!hasEnded(pid) && !hasEnded(keeper)) await sleep(POLL_MS);
  } else if ((await hasService(locations)) && (await isServiceProcess(pid))) {
    await runServiceJob('restart');
  } else {
    throw failedPrecondition(
      `the daemon (pid ${pid}) was not started by "clientd start"; stop it, then start it`,
    );
  }
}

async function restart(options: { json?: boolean }): Promise<void> {
  // A daemon that will not start would take the mount down with it.
  const { loadConfig } = await import('../config/load-config.js');
  await loadConfig(undefined, process.env);
  await replaceDaemon(findLocations(process.env));
  await start(options, 'restarted');
}

export function addRestartCommand(program: Command): void {
  defineCommand(program, {
    usage: 'restart',
    description: 'replace the daemon, as after an upgrade or a change of config; the mount stays up',
    examples: ['clientd restart'],
    reports: true,
  }).action(restart);
}
