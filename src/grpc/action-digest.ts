import { invalidArgument } from '../base/status-error.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';

/** The action that a request of the action cache or of execution is about. */
export function actionDigest(request: Pick<re.IExecuteRequest, 'actionDigest' | 'digestFunction'>): Digest {
  if (!request.actionDigest) throw invalidArgument('the request has no action_digest');
  const fn = DigestFunction.ofRequest(request.digestFunction, request.actionDigest.hash);
  return Digest.fromMessage(fn, request.actionDigest);
}
