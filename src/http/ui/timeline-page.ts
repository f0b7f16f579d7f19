import { readTail } from '../../insight/browse/excerpt.js';
import {
  RUN_STATES,
  type RunFilter,
  type RunSelection,
  actionOf,
  elapsedMsOf,
  hasFailed,
  selectRuns,
  stateOf,
} from '../../insight/browse/runs.js';
import { maskText } from '../../insight/mask-secrets.js';
import { formatCount, formatElapsed, formatNumber } from '../../insight/quantities.js';
import { Digest } from '../../reapi/digest.js';
import type { admin } from '../../reapi/messages.js';
import { buildFrame } from './build-frame.js';
import { percent } from './chart.js';
import { type Content, type Html, html } from './html.js';
import { withQuery } from './links.js';
import { type Page, READ_TIMEOUT_MS, type Visit } from './page.js';
import { pageOf } from './paging.js';
import { STATE_NAMES, badge, choices, copyLines, excerptBlock, note, problem, runLink } from './widgets.js';
import { clip } from './wording.js';

const RUNS_PER_PAGE = 200;
const FAILURES_WITH_LOGS = 3;
const TAIL_BYTES = 16 * 1024;
const TAIL_LINES = 12;
/** The timeline itself needs no cluster, and so does not wait long for one. */
const TAIL_TIMEOUT_MS = 2000;

async function logTail({ blobs, callFor }: Visit, run: admin.ActionRun): Promise<Content> {
  const log = [run.stderr, run.stdout].find((digest) => digest?.sizeBytes);
  if (!log) return undefined;
  const action = actionOf(run);
  const blob = { ...action, digest: Digest.fromMessage(action.digest.fn, log) };
  const tail = await readTail(blobs, blob, TAIL_BYTES, callFor(TAIL_TIMEOUT_MS));
  const lines = tail.text.trimEnd().split('\n');
  const shown = lines.slice(-TAIL_LINES).map((line) => clip(line, 500));
  if (tail.startByte > 0 || lines.length > TAIL_LINES) shown.unshift('…');
  return excerptBlock(tail.isBinary ? tail : { ...tail, text: shown.join('\n') }, true);
}

async function failureCard(visit: Visit, run: admin.ActionRun): Promise<Html> {
  return html`<section class="card failure">
    <header>
      <h2>${badge(run)} ${runLink(run)}</h2>
      ${run.exitCode !== 0 && html`<p>Exit code ${run.exitCode}</p>`}
    </header>
    ${run.error && html`<p class="problem">${clip(maskText(run.error))}</p>`}
    ${await logTail(visit, run).catch(problem)}
    ${copyLines([['Run it again', visit.whereabouts.command(['run'], actionOf(run))]])}
  </section>`;
}

function runRow(run: admin.ActionRun, build: admin.Build): Html {
  const spanMs = elapsedMsOf(build) || 1;
  const offsetMs = run.startedAtMs - build.startedAtMs;
  // A hit takes next to no time, and must still be seen.
  const width = Math.min(Math.max(elapsedMsOf(run) / spanMs, 0.006), 1);
  const start = Math.min(Math.max(offsetMs / spanMs, 0), 1 - width);
  return html`<tr>
    <td>${badge(run)}</td>
    <td>${runLink(run)}</td>
    <td class="number">${formatElapsed(elapsedMsOf(run))}</td>
    <td class="track">
      <svg role="img" aria-label="Started after ${formatElapsed(offsetMs)}">
        <rect
          class="${stateOf(run)}"
          x="${percent(start)}"
          width="${percent(width)}"
          y="25%"
          height="50%"
          rx="2"
        />
      </svg>
    </td>
  </tr>`;
}

function runTable(runs: readonly admin.ActionRun[], build: admin.Build): Html {
  if (runs.length === 0) return note('There are no such actions in this build.');
  const ticks = ['0', ...[0.5, 1].map((part) => formatElapsed(part * elapsedMsOf(build)))];
  return html`<table class="timeline">
    <thead>
      <tr>
        <th>Outcome</th>
        <th>Action</th>
        <th class="number">Took</th>
        <th class="track" aria-label="When it ran">
          <div class="axis">${ticks.map((tick) => html`<span>${tick}</span>`)}</div>
        </th>
      </tr>
    </thead>
    <tbody>
      ${runs.map((run) => runRow(run, build))}
    </tbody>
  </table>`;
}

function controls(query: URLSearchParams, filter: RunFilter, { counts }: RunSelection): Html {
  const total = Object.values(counts).reduce((sum, count) => sum + count);
  const states = [
    undefined,
    ...RUN_STATES.filter((state) => counts[state] > 0 || state === filter.state),
  ].map((state) => ({
    text: state ? `${STATE_NAMES[state]} ${formatNumber(counts[state])}` : `All ${formatNumber(total)}`,
    href: withQuery(query, { state, page: undefined }),
    isCurrent: state === filter.state,
  }));
  const orders = [false, true].map((isSlowest) => ({
    text: isSlowest ? 'Slowest' : 'By start',
    href: withQuery(query, { order: isSlowest ? 'slowest' : '', page: undefined }),
    isCurrent: isSlowest === filter.slowestFirst,
  }));
  const kept = ['build', 'state', 'order'].map(
    (name) => html`<input type="hidden" name="${name}" value="${query.get(name)}" />`,
  );
  return html`<header>
    ${choices('Outcomes', states)} ${choices('Order', orders)}
    <form role="search" action="/timeline">
      ${kept}
      <input
        type="search"
        name="q"
        value="${filter.text}"
        aria-label="Filter actions"
        placeholder="Target, mnemonic or output"
      />
      <button>Filter</button>
    </form>
  </header>`;
}

export async function timelinePage(visit: Visit): Promise<Page> {
  const { records, query, callFor } = visit;
  const build = records.find(query.get('build') ?? '');
  // A link from here stays with this build when a newer one comes.
  query.set('build', build.id);
  const filter = {
    state: RUN_STATES.find((state) => state === query.get('state')),
    text: query.get('q') ?? '',
    slowestFirst: query.get('order') === 'slowest',
  };
  const selection = await selectRuns(
    await records.actionsOf(build.id, callFor(READ_TIMEOUT_MS).signal),
    filter,
  );
  const { items, links } = pageOf(query, selection.runs, RUNS_PER_PAGE);
  const failures = items.slice(0, FAILURES_WITH_LOGS).filter(hasFailed);
  const dropped = build.droppedActions;
  const content = html`
    ${await Promise.all(failures.map((run) => failureCard(visit, run)))}
    <section class="card">
      ${controls(query, filter, selection)} ${runTable(items, build)} ${links}
      ${dropped > 0 && note(`The history had no room to list ${formatCount(dropped, 'more action')}.`)}
    </section>
  `;
  return buildFrame(build, 'timeline', content);
}
