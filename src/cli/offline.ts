import type { Command } from 'commander';
import type { admin } from '../reapi/messages.js';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { formatDuration, paint, printJson, printLines, printable } from './terminal.js';

export function describeOutage({ sinceMs, isForced, cause }: admin.IOutage): string {
  const offline = `offline for ${formatDuration(Math.max(Date.now() - (sinceMs ?? 0), 0))}`;
  if (isForced) return paint('yellow', `${offline} ${cause}`);
  return paint('red', `${offline}: ${printable(cause ?? '')}`);
}

export function outageToJson(outage: admin.IOutage | null | undefined): object | null {
  if (!outage) return null;
  return { since: new Date(outage.sinceMs ?? 0).toISOString(), forced: outage.isForced, cause: outage.cause };
}

async function choose(isOffline: boolean, prefix: string | undefined, json = false): Promise<void> {
  const { Admin } = await import('../reapi/admin-methods.js');
  const prefixes = prefix === undefined ? [] : [prefix];
  const { clusters } = await DaemonClient.with((daemon) =>
    daemon.unary(Admin.setOffline, { isOffline, prefixes }),
  );
  if (json) {
    return printJson({
      clusters: clusters.map(({ prefix, url, outage }) => ({ prefix, url, offline: outageToJson(outage) })),
    });
  }
  const lines = clusters.map(({ prefix, url, outage }) => {
    return `${prefix || '(default)'}, ${url}: ${outage ? describeOutage(outage) : paint('green', 'online')}`;
  });
  printLines(lines.length > 0 ? lines : ['No cluster is configured: everything stays on this machine.']);
}

export function addOfflineCommands(program: Command): void {
  defineCommand(program, {
    usage: 'offline [prefix]',
    description: 'stop using every cluster, or one ("" is the default one), until "clientd online"',
    examples: ['clientd offline', 'clientd offline farm'],
    reports: true,
  }).action((prefix: string | undefined, { json }: { json?: boolean }) => choose(true, prefix, json));
  defineCommand(program, {
    usage: 'online [prefix]',
    description: 'use every cluster again, or one, and tell whether it answers',
    examples: ['clientd online', 'clientd online farm'],
    reports: true,
  }).action((prefix: string | undefined, { json }: { json?: boolean }) => choose(false, prefix, json));
}
