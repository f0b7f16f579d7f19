import { Code, StatusError, hasCode, internal, invalidArgument, quote } from '../../base/status-error.js';
import { Admin } from '../../reapi/admin-methods.js';
import { Digest } from '../../reapi/digest.js';
import { type admin, fromStatusMessage, re, unpack } from '../../reapi/messages.js';
import { ActionCache, Execution } from '../../reapi/methods.js';
import { ExitCode } from '../command.js';
import { DaemonClient } from '../daemon-client.js';
import { type DigestArgument, type DigestOptions, resolveDigestArgument } from '../digest-argument.js';
import { formatCount, printJson, printable } from '../terminal.js';
import { openShell } from './open-shell.js';
import { type Difference, type ResultSummary, differences, readBlob, summarize } from './result-summary.js';

export interface RunOptions extends DigestOptions {
  readonly shell?: boolean;
  readonly remote?: boolean;
  readonly repeat?: number;
  readonly json?: boolean;
}

interface Run {
  readonly result: re.IActionResult;
  readonly failure: StatusError | undefined;
  /** Where its blobs are. */
  readonly instance: string;
}

const say = (line: string): void => console.error(`clientd: ${printable(line)}`);

function requestFor({ instance, digest }: DigestArgument): admin.IRunActionRequest {
  return { instanceName: instance, actionDigest: digest.toMessage(), digestFunction: digest.fn.id };
}

function warn({ unmetPlatformProperties: unmet, sandboxProblem }: admin.RunActionEvent): void {
  if (unmet.length > 0)
    say(`warning: this machine cannot meet the platform properties ${unmet.map(quote).join(', ')}`);
  if (sandboxProblem) say(`warning: the action runs unconfined: ${sandboxProblem}`);
}

function runOf({ result, status }: re.IExecuteResponse, instance: string): Run {
  const failure = fromStatusMessage(status);
  if (!result) throw failure ?? internal('the action ended without a result');
  return { result, failure, instance };
}

async function runHere(daemon: DaemonClient, action: DigestArgument, warns: boolean): Promise<Run> {
  for await (const event of daemon.stream(Admin.runAction, requestFor(action))) {
    if (warns) warn(event);
    if (event.response) return runOf(event.response, 'local');
  }
  throw internal('the action ended without a result');
}

async function runRemotely(daemon: DaemonClient, action: DigestArgument): Promise<Run> {
  const request = { ...requestFor(action), skipCacheLookup: true };
  for await (const { done, error, response } of daemon.stream(Execution.execute, request)) {
    if (done) return runOf(error ? { status: error } : unpack(re.ExecuteResponse, response), action.instance);
  }
  throw internal('the cluster ended the call before the action was done');
}

async function shell(daemon: DaemonClient, action: DigestArgument): Promise<void> {
  let command: re.ICommand = {};
  for await (const event of daemon.stream(Admin.runAction, { ...requestFor(action), holdsRoot: true })) {
    event.sandboxProblem = '';
    warn(event);
    command = event.command ?? command;
    if (!event.rootPath) continue;
    say(`the shell is not confined, and ${event.rootPath} is removed when it ends`);
    say('run the action with: sh -c "$CLIENTD_COMMAND"');
    process.exitCode = await openShell(event.rootPath, command);
    return;
  }
}

/** A cache that cannot answer does not keep the action from running. */
async function cachedSummary(
  daemon: DaemonClient,
  action: DigestArgument,
): Promise<ResultSummary | undefined> {
  try {
    const result = await daemon.unary(ActionCache.getActionResult, requestFor(action));
    return await summarize(daemon, action.instance, action.digest.fn, result);
  } catch (error) {
    if (!hasCode(error, Code.NOT_FOUND))
      say(`warning: cannot read the cached result: ${StatusError.from(error).message}`);
    return undefined;
  }
}

async function replay(
  daemon: DaemonClient,
  { digest: { fn } }: DigestArgument,
  { result, instance }: Run,
): Promise<void> {
  for (const name of ['stdout', 'stderr'] as const) {
    const [raw, digest] = [result[`${name}Raw`], result[`${name}Digest`]];
    const chunks =
      raw?.length || !digest?.sizeBytes
        ? [raw ?? '']
        : readBlob(daemon, instance, Digest.fromMessage(fn, digest));
    for await (const chunk of chunks) await new Promise((resolve) => process[name].write(chunk, resolve));
  }
}

function sayDifferences(found: readonly Difference[], label: (index: number) => string): void {
  for (const { path, values } of found) {
    say(`  ${path ?? 'the exit code'}`);
    values.forEach((value, index) => {
      if (values.indexOf(value) === index) say(`    ${label(index)}: ${value}`);
    });
  }
}

async function runAndCompare(
  daemon: DaemonClient,
  action: DigestArgument,
  options: RunOptions,
): Promise<void> {
  const { remote, repeat = 1, json } = options;
  // First, since a run on the cluster may replace it.
  const cached = await cachedSummary(daemon, action);
  const runs: (ResultSummary & { error?: string | undefined })[] = [];
  let exitCode = 0;
  while (runs.length < repeat) {
    const run = await (remote ? runRemotely(daemon, action) : runHere(daemon, action, runs.length === 0));
    const summary = await summarize(daemon, run.instance, action.digest.fn, run.result);
    const isFirstFailure = exitCode === 0 && (summary.exitCode !== 0 || !!run.failure);
    if (isFirstFailure)
      exitCode = run.failure ? ExitCode.FAILURE : summary.exitCode & 0xff || ExitCode.FAILURE;
    runs.push({ ...summary, error: run.failure?.message });
    if (json) continue;
    if (runs.length === 1 || isFirstFailure) await replay(daemon, action, run);
    const which = repeat > 1 ? `run ${runs.length} of ${repeat}: ` : '';
    say(`${which}${run.failure?.message ?? `the action exited with code ${summary.exitCode}`}`);
  }

  const fromCached = cached && differences([cached, ...runs]);
  const betweenRuns = differences(runs);
  process.exitCode = exitCode || (betweenRuns.length > 0 || fromCached?.length ? ExitCode.FAILURE : 0);
  if (json) {
    return printJson({
      runs,
      cached: cached ?? null,
      differsFromCached: fromCached ?? null,
      differsBetweenRuns: betweenRuns,
    });
  }
  if (!fromCached) say('there is no cached result to compare with');
  else
    say(
      fromCached.length === 0
        ? 'the outputs match the cached result'
        : 'these differ from the cached result:',
    );
  sayDifferences(fromCached ?? [], (index) => (index === 0 ? 'cached' : `run ${index}`));
  if (repeat === 1) return;
  say(
    betweenRuns.length === 0
      ? `${formatCount(repeat, 'run')} gave the same outputs`
      : 'these differ between runs:',
  );
  sayDifferences(betweenRuns, (index) => `run ${index + 1}`);
}

export async function runAction(text: string, options: RunOptions): Promise<void> {
  const action = await resolveDigestArgument(text, options);
  if ((action.kind ?? 'action') !== 'action' || action.inside.length > 0) {
    throw invalidArgument(`${quote(text)} is not an action`);
  }
  await DaemonClient.with((daemon) =>
    options.shell ? shell(daemon, action) : runAndCompare(daemon, action, options),
  );
}
