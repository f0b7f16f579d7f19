import type { admin } from '../../reapi/messages.js';

export interface Traffic {
  /** Oldest first. An interval with no traffic has no sample. */
  samples(): admin.ITrafficSample[];
}
