import { once } from 'node:events';
import { StatusError } from '../base/status-error.js';
import { gather } from '../cache/blob-chunks.js';
import type { Routes } from '../cache/route.js';
import { WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import { type MessageType, type admin, decode, re, toStatusMessage } from '../reapi/messages.js';
import type { LocalRunner } from './local-runner.js';

/** Runs any route's action here. Its outputs stay on this machine, and no cache hears of its result. */
export async function* reproduce(
  runner: LocalRunner,
  routes: Routes,
  request: admin.RunActionRequest,
  call: Call,
): AsyncIterable<admin.IRunActionEvent> {
  const route = routes.resolve(request.instanceName);
  const fn = DigestFunction.ofRequest(request.digestFunction, request.actionDigest?.hash);
  async function load<Message>(
    what: string,
    type: MessageType<never, Message>,
    digest: Digest,
  ): Promise<Message> {
    checkStructureSize(digest, what);
    try {
      return decode(type, await gather(digest, route.blobs.read(digest, WHOLE_BLOB, call)));
    } catch (cause) {
      throw StatusError.from(cause).during(`reading the ${what} ${digest.toString()}`);
    }
  }

  const actionDigest = Digest.fromMessage(fn, request.actionDigest);
  const action = await load('Action', re.Action, actionDigest);
  const command = await load('Command', re.Command, Digest.fromMessage(fn, action.commandDigest));
  const unmetPlatformProperties = runner.checkPlatform(action, command);
  yield { command, unmetPlatformProperties, sandboxProblem: runner.sandboxProblem };

  const run = { route, outputRoute: routes.resolve('local'), actionDigest, action, command };
  if (!request.holdsRoot) {
    const { result, status } = await runner.run(run, call);
    yield { response: { result, status: status && toStatusMessage(status) } };
    return;
  }
  const root = await runner.prepare(run, call);
  try {
    yield { rootPath: root.path };
    if (!call.signal.aborted) await once(call.signal, 'abort');
  } finally {
    await root.remove();
  }
}
