import { Admin } from '../reapi/admin-methods.js';
import type { Call } from '../reapi/call.js';
import type { admin } from '../reapi/messages.js';
import type { Dispatcher } from './dispatcher.js';

/** What the command line can ask of the daemon. It spans every layer, so `daemon/` provides it. */
export interface Administration {
  getStatus(request: admin.GetStatusRequest, call: Call): Promise<admin.IStatus>;
  reload(): Promise<admin.IReloadResponse>;
  listOutputPaths(call: Call): Promise<admin.IListOutputPathsResponse>;
  removeOutputPath(request: admin.RemoveOutputPathRequest): Promise<admin.IOutputPath>;
  collectGarbage(request: admin.CollectGarbageRequest, call: Call): Promise<admin.ICollectGarbageResponse>;
  setOffline(request: admin.SetOfflineRequest): Promise<admin.ISetOfflineResponse>;
  verify(request: admin.VerifyRequest, call: Call): AsyncIterable<admin.IVerifyProgress>;
  flush(request: admin.FlushRequest, call: Call): AsyncIterable<admin.IFlushProgress>;
  fetch(request: admin.FetchRequest, call: Call): AsyncIterable<admin.IFetchProgress>;
  runAction(request: admin.RunActionRequest, call: Call): AsyncIterable<admin.IRunActionEvent>;
}

export function serveAdmin(dispatcher: Dispatcher, daemon: Administration): void {
  dispatcher.unary(Admin.getStatus, (request, call) => daemon.getStatus(request, call));
  dispatcher.unary(Admin.reload, () => daemon.reload());
  dispatcher.unary(Admin.listOutputPaths, (_, call) => daemon.listOutputPaths(call));
  dispatcher.unary(Admin.removeOutputPath, (request) => daemon.removeOutputPath(request));
  dispatcher.unary(Admin.collectGarbage, (request, call) => daemon.collectGarbage(request, call));
  dispatcher.unary(Admin.setOffline, (request) => daemon.setOffline(request));
  dispatcher.serverStream(Admin.verify, (request, call) => daemon.verify(request, call));
  dispatcher.serverStream(Admin.flush, (request, call) => daemon.flush(request, call));
  dispatcher.serverStream(Admin.fetch, (request, call) => daemon.fetch(request, call));
  dispatcher.serverStream(Admin.runAction, (request, call) => daemon.runAction(request, call));
}
