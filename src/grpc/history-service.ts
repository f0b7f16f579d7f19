import { setImmediate } from 'node:timers/promises';
import type { BuildReports } from '../insight/history/build-reports.js';
import { History } from '../reapi/history-methods.js';
import { admin, encode } from '../reapi/messages.js';
import type { Service } from './dispatcher.js';

const ACTIONS_PER_TURN = 500;

export function historyService(reports: BuildReports): Service {
  const getBuild = { ...History.getBuild, responseSerialize: (parts: Buffer[]) => parts };
  return (dispatcher) => {
    dispatcher.unary(History.listBuilds, (request) => Promise.resolve(reports.list(request)));
    dispatcher.unary(getBuild, async (request, { signal }) =>
      encodeInTurns(await reports.detail(request, signal), signal),
    );
  };
}

/** Messages that follow each other read as one. In one go, 50,000 actions would hold the mount up for half a second. */
async function encodeInTurns(detail: admin.IBuildDetail, signal: AbortSignal): Promise<Buffer[]> {
  const actions = detail.actions ?? [];
  const parts = [encode(admin.BuildDetail, { ...detail, actions: [] })];
  for (let start = 0; start < actions.length; start += ACTIONS_PER_TURN) {
    await setImmediate(undefined, { signal });
    parts.push(encode(admin.BuildDetail, { actions: actions.slice(start, start + ACTIONS_PER_TURN) }));
  }
  return parts;
}
