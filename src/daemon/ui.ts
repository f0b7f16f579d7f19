import { unavailable } from '../base/status-error.js';
import type { Service } from '../grpc/dispatcher.js';
import { uiService } from '../grpc/ui-service.js';
import type { UiServer } from '../http/ui/ui-server.js';
import type { Traffic } from '../insight/activity/traffic.js';
import type { Explanations } from '../insight/explain/explanations.js';
import type { BuildRecords } from '../insight/history/build-records.js';
import type { InsightParts } from './insight-parts.js';
import { isOwner } from './peer-user.js';

/** Nothing of the page is loaded, and no port is open, until the first `clientd ui`. */
export function startUi(
  { cache, store, mount, clock, log, started }: InsightParts,
  sources: { records: BuildRecords; explanations: Explanations; traffic: Traffic },
): Service {
  let server: UiServer | undefined;
  let isStopping = false;
  let lastTurn: Promise<unknown> = Promise.resolve();

  const open = async (port: number): Promise<string> => {
    if (isStopping) throw unavailable('the daemon is stopping');
    if (server && (port === 0 || port === server.port)) return server.url;
    const { UiServer } = await import('../http/ui/ui-server.js');
    const previous = server;
    server = await UiServer.listen(port, {
      ...sources,
      routes: cache,
      store,
      mountPath: mount.path,
      isOwner,
      clock,
      log,
    });
    await previous?.close();
    return server.url;
  };

  started.add('the page', async () => {
    isStopping = true;
    await lastTurn;
    await server?.close();
  });

  return uiService((port) => {
    const opened = lastTurn.then(() => open(port));
    lastTurn = opened.catch(() => undefined);
    return opened;
  });
}
