import type { Command } from 'commander';
import { systemClock } from '../base/clock.js';
import { findLocations } from '../config/locations.js';
import { ExitCode } from './command.js';
import { CLIENTD_COMMAND, KEEPER_LOCK } from './daemon-process.js';
import { clearDeadMounts } from './ensure-stopped.js';

async function keep(args: string[]): Promise<void> {
  const locations = findLocations(process.env);
  const { cacheDirectory } = locations;
  const { CacheLock } = await import('../daemon/cache-lock.js');
  const { Keeper } = await import('../daemon/keeper.js');
  const lock = await CacheLock.acquire(cacheDirectory, systemClock, KEEPER_LOCK);
  const keeper = new Keeper({
    cacheDirectory,
    command: [...CLIENTD_COMMAND, ...args],
    finalExitCode: ExitCode.USAGE,
    warn: (msg) => console.error(JSON.stringify({ level: 'warn', time: new Date(), msg })),
  });
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => keeper.request('stop'));
  process.on('SIGHUP', () => keeper.request('restart'));
  try {
    process.exitCode = await keeper.run();
    await clearDeadMounts(locations);
  } finally {
    lock.release();
  }
}

/** What `start` runs where there is no systemd. */
export function addKeepCommand(program: Command): void {
  program.command('keep <args...>', { hidden: true }).action(keep);
}
