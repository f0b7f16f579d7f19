import { StatusError } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning } from '../reapi/messages.js';
import type { Asked } from './asked.js';
import { actionOf, failureOf, responseOf } from './cluster-execution.js';

/** Reports how an Execute or WaitExecution ends. The latter learns its action from the operations, if at all. */
export async function* observedExecution(
  asked: Asked,
  operations: AsyncIterable<longrunning.IOperation>,
  knownAction?: Digest,
): AsyncIterable<longrunning.IOperation> {
  let action = knownAction;
  let isReported = false;
  let error = 'the call ended before the action did';
  try {
    for await (const operation of operations) {
      action ??= actionOf(operation);
      if (operation.done && action && !isReported) {
        isReported = true;
        const response = responseOf(operation);
        asked.endAction('execution', action, {
          result: response?.result ?? undefined,
          wasCached: response?.cachedResult,
          error: failureOf(operation)?.message,
        });
      }
      yield operation;
    }
  } catch (cause) {
    error = StatusError.from(cause).message;
    throw cause;
  } finally {
    if (action && !isReported) asked.endAction('execution', action, { error });
  }
}
