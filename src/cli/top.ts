import type { Command } from 'commander';
import { systemClock, untilAborted } from '../base/clock.js';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { printJson, printLines } from './terminal.js';
import { activityJson } from './top/activity-json.js';
import { type Snapshot, activityLines } from './top/activity-lines.js';
import { FullScreen } from './top/full-screen.js';

const REFRESH_MS = 1000;
const TIMEOUT_MS = 15_000;

/** Connects each time, so that a daemon that has stopped is reported as by any other command. */
async function takeSnapshot(): Promise<Snapshot> {
  const { Activity } = await import('../reapi/activity-methods.js');
  const activity = await DaemonClient.with((daemon) =>
    daemon.unary(Activity.getActivity, {}, { timeoutMs: TIMEOUT_MS }),
  );
  return { activity, atMs: Date.now() };
}

async function follow(first: Snapshot): Promise<void> {
  const screen = new FullScreen();
  let earlier: Snapshot | undefined;
  let latest = first;
  try {
    for (;;) {
      screen.show((size) => activityLines(latest, earlier, size));
      await systemClock.sleep(REFRESH_MS, screen.quit);
      [earlier, latest] = [latest, await untilAborted(takeSnapshot(), screen.quit)];
    }
  } catch (error) {
    if (!screen.quit.aborted) throw error;
  } finally {
    screen.close();
  }
  // A call to a daemon that hangs would keep the process until its deadline.
  process.exit();
}

async function top({ once, json }: { once?: boolean; json?: boolean }): Promise<void> {
  const snapshot = await takeSnapshot();
  if (json) return printJson(activityJson(snapshot.activity));
  if (once || !process.stdout.isTTY || process.env.TERM === 'dumb')
    return printLines(activityLines(snapshot));
  await follow(snapshot);
}

export function addTopCommand(program: Command): void {
  defineCommand(program, {
    usage: 'top',
    description: 'watch transfers, the upload queue and the processes that download from the mount; q quits',
    examples: ['clientd top', 'clientd top --once'],
    reports: true,
  })
    .option('--once', 'print once and exit, as with --json or without a terminal')
    .action(top);
}
