import { History } from '../../reapi/history-methods.js';
import type { admin } from '../../reapi/messages.js';
import { DaemonClient } from '../daemon-client.js';
import { printJson, printLines } from '../terminal.js';
import { actionJson, buildJson } from './build-json.js';
import { formatBuild, formatBuilds } from './build-text.js';

interface ListOptions {
  readonly json?: boolean;
  /** Zero for all. */
  readonly limit: number;
}

/** The service sorts failures first only under a limit. */
const EVERY_ACTION = 2 ** 31 - 1;

export async function listBuilds({ json, limit }: ListOptions): Promise<void> {
  const response = await DaemonClient.with((daemon) => daemon.unary(History.listBuilds, {}));
  const all = response.builds as admin.Build[];
  const shown = all.slice(0, limit || undefined);
  if (json) printJson(shown.map(buildJson));
  else printLines(formatBuilds(shown, all));
}

export async function showBuild(name: string, { json, limit }: ListOptions): Promise<void> {
  const request = { build: name === 'latest' ? '' : name, limit: limit || EVERY_ACTION, findsActions: true };
  const detail = await DaemonClient.with((daemon) => daemon.unary(History.getBuild, request));
  const build = detail.build as admin.Build;
  const actions = detail.actions as admin.ActionRun[];
  if (json)
    printJson({ ...buildJson(build), actions: actions.map((run) => actionJson(run, detail.mountPath)) });
  else printLines(formatBuild(build, actions, detail.mountPath, limit));
}
