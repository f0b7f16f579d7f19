import { admin } from './messages.js';
import { method } from './methods.js';

export const Explainer = {
  explain: method('/clientd.admin.v1.Explainer/Explain', admin.ExplainRequest, admin.Explanation),
};
