import { admin, protobuf } from './messages.js';
import { method } from './methods.js';

const ACTIVITY = '/clientd.admin.v1.Activity';

export const Activity = {
  getActivity: method(`${ACTIVITY}/GetActivity`, protobuf.Empty, admin.CurrentActivity),
  getStats: method(`${ACTIVITY}/GetStats`, admin.GetStatsRequest, admin.Stats),
};
