import type { Call } from '../../reapi/call.js';
import type { admin } from '../../reapi/messages.js';

export interface Explanations {
  explain(request: admin.IExplainRequest, call: Call): Promise<admin.IExplanation>;
}
