import { admin } from './messages.js';
import { method } from './methods.js';

const HISTORY = '/clientd.admin.v1.History';

export const History = {
  listBuilds: method(`${HISTORY}/ListBuilds`, admin.ListBuildsRequest, admin.ListBuildsResponse),
  getBuild: method(`${HISTORY}/GetBuild`, admin.GetBuildRequest, admin.BuildDetail),
};
