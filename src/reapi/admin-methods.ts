import { admin, protobuf } from './messages.js';
import { method } from './methods.js';

const ADMIN = '/clientd.admin.v1.Admin';

export const Admin = {
  getStatus: method(`${ADMIN}/GetStatus`, admin.GetStatusRequest, admin.Status),
  reload: method(`${ADMIN}/Reload`, protobuf.Empty, admin.ReloadResponse),
  listOutputPaths: method(`${ADMIN}/ListOutputPaths`, protobuf.Empty, admin.ListOutputPathsResponse),
  removeOutputPath: method(`${ADMIN}/RemoveOutputPath`, admin.RemoveOutputPathRequest, admin.OutputPath),
  collectGarbage: method(
    `${ADMIN}/CollectGarbage`,
    admin.CollectGarbageRequest,
    admin.CollectGarbageResponse,
  ),
  setOffline: method(`${ADMIN}/SetOffline`, admin.SetOfflineRequest, admin.SetOfflineResponse),
  verify: method(`${ADMIN}/Verify`, admin.VerifyRequest, admin.VerifyProgress, 'responses'),
  flush: method(`${ADMIN}/Flush`, admin.FlushRequest, admin.FlushProgress, 'responses'),
  fetch: method(`${ADMIN}/Fetch`, admin.FetchRequest, admin.FetchProgress, 'responses'),
  runAction: method(`${ADMIN}/RunAction`, admin.RunActionRequest, admin.RunActionEvent, 'responses'),
};
