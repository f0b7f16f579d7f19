import { actionOf } from '../../insight/browse/runs.js';
import { NOUNS } from '../../insight/explain/summary.js';
import { formatCount, formatNumber } from '../../insight/quantities.js';
import { Digest } from '../../reapi/digest.js';
import { admin } from '../../reapi/messages.js';
import { shellWord } from '../../reapi/shell-word.js';
import { buildFrame } from './build-frame.js';
import { type Content, type Html, html } from './html.js';
import { blobHref, buildHref, runHref } from './links.js';
import type { Page, Visit } from './page.js';
import { pageOf } from './paging.js';
import { badge, copyLines, note, problem, runLink } from './widgets.js';
import { clip, formatTime } from './wording.js';

const CAUSES_PER_PAGE = 25;
const EXPLAIN_TIMEOUT_MS = 60_000;

/** An input's value is its digest, which leads to the file as that run had it. */
function valueOf(
  { kind, name }: admin.IChange,
  value: string,
  run: admin.IActionRun | null | undefined,
): Content {
  const [, hash, size = ''] = /^([0-9a-f]+)\/(\d{1,15})$/.exec(value) ?? [];
  if (kind !== admin.Change.Kind.INPUT || !hash || !run?.action) return clip(value);
  const {
    routeKey,
    digest: { fn },
  } = actionOf(run);
  if (!fn.isHash(hash)) return value;
  const file = { routeKey, digest: Digest.parseText(fn, hash, size) };
  return html`<a href="${blobHref('file', file, { build: run.buildId, name })}">${value}</a>`;
}

function changeItem(change: admin.IChange, { run, previous }: admin.IExplainedAction): Html {
  const { kind, name, before, after } = change;
  return html`<li>
    <p>
      <span class="muted">${NOUNS[kind ?? admin.Change.Kind.OTHER]}</span> <code>${clip(name ?? '')}</code>
    </p>
    ${before != null && html`<del>${valueOf(change, before, previous)}</del>`}
    ${after != null && html`<ins>${valueOf(change, after, run)}</ins>`}
  </li>`;
}

function consequenceList({ consequences, moreConsequences }: admin.IExplainedAction): Content {
  if (!consequences?.length) return undefined;
  const rows = consequences.map(
    ({ run, summary, sharesCause }) =>
      run &&
      html`<tr>
        <td>${runLink(run)}</td>
        <td class="muted">${sharesCause ? 'for the same reason' : clip(summary ?? '')}</td>
      </tr>`,
  );
  const unlisted = moreConsequences ?? 0;
  return html`<details>
    <summary>${formatCount(rows.length + unlisted, 'more action')} ran because of this</summary>
    <table>
      <tbody>
        ${rows}
      </tbody>
    </table>
    ${unlisted > 0 && note(`And ${formatNumber(unlisted)} more.`)}
  </details>`;
}

function causeCard(cause: admin.IExplainedAction): Html {
  const { run, previous } = cause;
  const changes = cause.changes ?? [];
  const unlisted = cause.moreChanges ?? 0;
  return html`<section class="card cause">
    <header>
      <h2>${clip(cause.summary ?? '')}</h2>
      ${cause.isNondeterministic && html`<span class="badge missed">Not deterministic</span>`}
    </header>
    <div class="subject">
      <span>${run && [badge(run), ' ', runLink(run)]}</span>
      ${previous?.action && html`<a href="${runHref(previous)}">Its last run, ${formatTime(previous.startedAtMs ?? 0)}</a>`}
    </div>
    ${
      changes.length > 0 &&
      html`<ul class="changes">
        ${changes.map((change) => changeItem(change, cause))}
      </ul>`
    }
    ${unlisted > 0 && note(`And ${formatCount(unlisted, 'more change')}.`)} ${consequenceList(cause)}
  </section>`;
}

function explanationView({ causes, notes }: admin.IExplanation, query: URLSearchParams): Html {
  const { items, links } = pageOf(query, causes ?? [], CAUSES_PER_PAGE);
  return html`
    ${items.length === 0 && html`<p class="card note">There are no misses to explain.</p>`}
    ${items.map(causeCard)} ${links} ${notes?.map((text) => html`<p class="card note">${clip(text)}</p>`)}
  `;
}

export async function explainPage({ records, explanations, query, callFor }: Visit): Promise<Page> {
  const build = records.find(query.get('build') ?? '');
  query.set('build', build.id);
  const target = query.get('target') ?? '';
  const explanation = await explanations
    .explain({ build: build.id, target }, callFor(EXPLAIN_TIMEOUT_MS))
    .then(
      (found) => explanationView(found, query),
      (cause) => html`<div class="card">${problem(cause)}</div>`,
    );
  const operands = [build.id, target].filter(Boolean);
  const separator = operands.some((operand) => operand.startsWith('-')) ? ['--'] : [];
  const command = ['clientd', 'explain', ...separator, ...operands].map(shellWord).join(' ');
  const content = html`
    ${target && html`<p class="card note">Only <code>${target}</code>. <a href="${buildHref(build.id, 'explain')}">Show all targets</a></p>`}
    ${explanation}
    <div class="card">${copyLines([['In a terminal', command]])}</div>
  `;
  return buildFrame(build, 'explain', content);
}
