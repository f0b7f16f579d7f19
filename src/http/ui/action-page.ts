import { Code, hasCode } from '../../base/status-error.js';
import {
  type Definition,
  type LogSource,
  type Output,
  type Result,
  type Setting,
  readDefinition,
  readResult,
} from '../../insight/browse/action-parts.js';
import type { BlobRef } from '../../insight/browse/blob-ref.js';
import { excerptOf, readTail } from '../../insight/browse/excerpt.js';
import { elapsedMsOf, stateOf } from '../../insight/browse/runs.js';
import { maskText } from '../../insight/mask-secrets.js';
import { formatBytes, formatCount, formatElapsed } from '../../insight/quantities.js';
import { Digest } from '../../reapi/digest.js';
import type { admin } from '../../reapi/messages.js';
import { shellWord } from '../../reapi/shell-word.js';
import { type Content, type Html, html } from './html.js';
import { type Context, blobHref, buildHref, digestName, shortId, trailOf } from './links.js';
import { type Page, READ_TIMEOUT_MS, type Visit } from './page.js';
import { pageOf } from './paging.js';
import { badge, card, copyLines, excerptBlock, nameOf, note, problem } from './widgets.js';
import { clip, formatTime } from './wording.js';

const LOG_BYTES = 16 * 1024;
const OUTPUTS_PER_PAGE = 100;
const ARGUMENTS_PER_PAGE = 500;
const SETTINGS_PER_PAGE = 200;
const LOG_NAMES = { stderr: 'Standard error', stdout: 'Standard output' } as const;

interface ActionVisit extends Visit {
  readonly blob: BlobRef;
  /** For the links to what the action names. */
  readonly context: Context;
}

/** A build that has left the history leaves its actions readable. */
async function findRun({ records, query, callFor, blob }: ActionVisit): Promise<admin.ActionRun | undefined> {
  const build = query.get('build');
  if (!build || !records.builds().some(({ id }) => id === build)) return undefined;
  const runs = await records.actionsOf(build, callFor(READ_TIMEOUT_MS).signal);
  return runs.findLast(
    ({ action, routeKey }) => action?.hash === blob.digest.hash && routeKey === blob.routeKey,
  );
}

async function logCard(
  visit: ActionVisit,
  name: 'stderr' | 'stdout',
  log: LogSource | undefined,
): Promise<Content> {
  if (!log) return undefined;
  if (!(log instanceof Digest)) {
    const offset = Math.max(log.length - LOG_BYTES, 0);
    const block = excerptBlock(excerptOf(log.subarray(offset), offset, LOG_BYTES), true);
    return card(LOG_NAMES[name], [offset > 0 && note('This is its end.'), block]);
  }
  const blob = { ...visit.blob, digest: log };
  const content = await readTail(visit.blobs, blob, LOG_BYTES, visit.callFor(READ_TIMEOUT_MS)).then(
    (tail) => [tail.startByte > 0 && note('This is its end.'), excerptBlock(tail, true)],
    problem,
  );
  const href = blobHref('file', blob, { ...visit.context, name });
  return card(
    LOG_NAMES[name],
    content,
    html`<a href="${href}">The whole log, ${formatBytes(log.sizeBytes)}</a>`,
  );
}

function outputRow({ blob, context }: ActionVisit, output: Output): Html {
  const { path, digest, isDirectory, hasNoTree, symlinkTarget } = output;
  const name = clip(path || '.');
  if (!digest) {
    return html`<tr>
      <td class="mono">${name} <span class="muted">${symlinkTarget && `→ ${clip(symlinkTarget)}`}</span></td>
      <td></td>
    </tr>`;
  }
  const target = { ...blob, digest: Digest.fromMessage(blob.digest.fn, digest) };
  const folderKind = hasNoTree ? 'directory' : 'tree';
  const href = blobHref(isDirectory ? folderKind : 'file', target, { ...context, name });
  return html`<tr>
    <td class="mono"><a href="${href}">${name}${isDirectory && '/'}</a></td>
    <td class="number">${isDirectory ? 'folder' : formatBytes(target.digest.sizeBytes)}</td>
  </tr>`;
}

async function resultCards(visit: ActionVisit, result: Result): Promise<Content> {
  const { items, links } = pageOf(visit.query, result.outputs, OUTPUTS_PER_PAGE, 'outputs');
  const unlisted = result.outputCount - result.outputs.length;
  const outputs = html`
    ${
      items.length === 0
        ? note('It left no outputs.')
        : html`<table>
            <tbody>
              ${items.map((output) => outputRow(visit, output))}
            </tbody>
          </table>`
    }
    ${links} ${unlisted > 0 && note(`The history did not keep ${formatCount(unlisted, 'more output')}.`)}
  `;
  const facts = [`Exit code ${result.exitCode}`, result.worker && `on ${clip(result.worker)}`].filter(
    Boolean,
  );
  return [
    await Promise.all([logCard(visit, 'stderr', result.stderr), logCard(visit, 'stdout', result.stdout)]),
    card('Outputs', outputs, html`<p>${facts.join(' ')}</p>`),
  ];
}

function settingsCard({ query }: Visit, heading: string, settings: readonly Setting[]): Content {
  if (settings.length === 0) return undefined;
  const { items, links } = pageOf(query, settings, SETTINGS_PER_PAGE, heading.toLowerCase());
  const rows = items.map(
    ([name, value]) =>
      html`<tr>
        <th scope="row">${clip(name)}</th>
        <td><code>${clip(value)}</code></td>
      </tr>`,
  );
  return card(
    heading,
    html`<table class="settings">
        <tbody>
          ${rows}
        </tbody>
      </table>
      ${links}`,
  );
}

function definitionCards(visit: ActionVisit, definition: Definition): Content {
  const { blob, context, query } = visit;
  const { items, links } = pageOf(query, definition.arguments, ARGUMENTS_PER_PAGE, 'arguments');
  const words = items.map((argument) => shellWord(clip(argument, 8000).replaceAll('\0', '\\0')));
  const inputs = blobHref(
    'directory',
    { ...blob, digest: definition.inputRoot },
    { ...context, name: 'inputs' },
  );
  const command = html`
    ${definition.workingDirectory && note(html`In <code>${clip(definition.workingDirectory)}</code>`)}
    <pre><code>${words.join(' \\\n  ')}</code></pre>
    ${links}
  `;
  return [
    card('Command', command, html`<a class="button" href="${inputs}">Browse its inputs</a>`),
    settingsCard(visit, 'Environment', definition.environment),
    settingsCard(visit, 'Platform', definition.platform),
  ];
}

function runHeading(run: admin.ActionRun): Html {
  const facts = [run.mnemonic, formatTime(run.startedAtMs), `took ${formatElapsed(elapsedMsOf(run))}`];
  const why = buildHref(run.buildId, 'explain', { target: run.target });
  return html`<header class="heading">
      <h1>${nameOf(run)} ${badge(run)}</h1>
      <p>
        ${clip(facts.filter(Boolean).join(' · '))}
        ${stateOf(run) !== 'hit' && html`· <a href="${why}">Why did it run?</a>`}
      </p>
    </header>
    ${run.error && html`<p class="card problem">${clip(maskText(run.error))}</p>`}`;
}

export async function actionPage(outer: Visit, blob: BlobRef): Promise<Page> {
  const { blobs, whereabouts, query, callFor } = outer;
  const visit = { ...outer, blob, context: { build: query.get('build'), action: digestName(blob.digest) } };
  const run = await findRun(visit);
  const call = callFor(READ_TIMEOUT_MS);
  const noResult = note(run ? 'The daemon saw no result in this build.' : 'The action cache has no result.');
  const reading = readDefinition(blobs, blob, call);
  const cards = await Promise.all([
    readResult(blobs, blob, run, call)
      .then((result) => (result ? resultCards(visit, result) : card('Result', noResult)))
      .catch((cause) => card('Result', problem(cause))),
    reading
      .then((definition) => definitionCards(visit, definition))
      .catch((cause) => card('Command', problem(cause))),
  ]);
  const title = run ? nameOf(run) : `Action ${shortId(blob.digest.hash)}`;
  // A build that only uses the cache often never sends its actions, and then no command could find this one.
  const isGone = await reading.then(
    () => false,
    (cause) => hasCode(cause, Code.NOT_FOUND),
  );
  const terminal =
    !isGone &&
    copyLines([
      ['In the mount', whereabouts.path('action', blob)],
      ['Run it again', whereabouts.command(['run'], blob)],
      ['Open a shell in it', whereabouts.command(['run', '--shell'], blob)],
    ]);
  const body = html`
    ${run ? runHeading(run) : html`<header class="heading"><h1>${title}</h1></header>`}
    ${terminal && html`<div class="card">${terminal}</div>`} ${cards}
  `;
  return { title, section: query.has('build') ? 'Builds' : 'Browse', trail: trailOf(query), body };
}
