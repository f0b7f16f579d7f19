import type { StatusError } from '../base/status-error.js';
import type { Route } from '../cache/route.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';

export interface RunRequest {
  /** Supplies the inputs. */
  readonly route: Route;
  /** Takes the outputs. Without it, `route` does. */
  readonly outputRoute?: Route;
  readonly actionDigest: Digest;
  readonly action: re.IAction;
  readonly command: re.ICommand;
}

export interface RunOutcome {
  /** Its blobs are stored. The metadata has all but the time at which it was queued. */
  readonly result: re.IActionResult;
  /** Set when the command started and the result is partial, as after a timeout. */
  readonly status?: StatusError;
}

/** Runs one action on this machine. It knows no queue and no action cache. */
export interface ActionRunner {
  readonly isConfined: boolean;
  /** Why actions run unconfined. */
  readonly sandboxProblem: string | undefined;
  /** The names of the platform properties that this machine cannot meet. `run` ignores them. */
  checkPlatform(action: re.IAction, command: re.ICommand): string[];
  /**
   * Rejects if the command cannot start, or with the signal's reason once `call` is aborted. By
   * the time that it settles, the action's processes have been ended.
   */
  run(request: RunRequest, call: Call): Promise<RunOutcome>;
}
