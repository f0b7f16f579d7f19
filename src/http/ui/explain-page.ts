import { shellWord } from '../../insight/browse/whereabouts.js';
import { formatCount } from '../../insight/quantities.js';
import { admin } from '../../reapi/messages.js';
import { buildFrame } from './build-frame.js';
import { type Content, type Html, html } from './html.js';
import { buildHref, runHref } from './links.js';
import type { Page, Visit } from './page.js';
import { pageOf } from './paging.js';
import { badge, copyLines, note, problem, runLink } from './widgets.js';
import { clip, formatNumber, formatTime } from './wording.js';

const CAUSES_PER_PAGE = 25;
const MAX_CHANGES = 50;
const MAX_CONSEQUENCES = 100;
const EXPLAIN_TIMEOUT_MS = 60_000;

const { Kind } = admin.Change;
const KIND_NAMES = new Map([
  [Kind.INPUT, 'Input'],
  [Kind.ARGUMENT, 'Argument'],
  [Kind.ENVIRONMENT, 'Variable'],
  [Kind.PLATFORM, 'Platform'],
  [Kind.OUTPUT, 'Output'],
]);

function changeItem({ kind, name, before, after }: admin.IChange): Html {
  return html`<li>
    <p><span class="muted">${KIND_NAMES.get(kind ?? Kind.OTHER)}</span> <code>${clip(name ?? '')}</code></p>
    ${before != null && html`<del>${clip(before)}</del>`} ${after != null && html`<ins>${clip(after)}</ins>`}
  </li>`;
}

function consequenceList(consequences: readonly admin.IExplainedAction[]): Content {
  if (consequences.length === 0) return undefined;
  const rows = consequences.slice(0, MAX_CONSEQUENCES).map(
    ({ run, summary }) =>
      run &&
      html`<tr>
        <td>${runLink(run)}</td>
        <td class="muted">${clip(summary ?? '')}</td>
      </tr>`,
  );
  const unlisted = consequences.length - rows.length;
  return html`<details>
    <summary>${formatCount(consequences.length, 'more action')} ran because of this</summary>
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
  const unlisted = (cause.moreChanges ?? 0) + Math.max(changes.length - MAX_CHANGES, 0);
  return html`<section class="card cause">
    <header>
      <h2>${run && [badge(run), ' ', runLink(run)]}</h2>
      ${previous?.action && html`<a href="${runHref(previous)}">Its last run, ${formatTime(previous.startedAtMs ?? 0)}</a>`}
    </header>
    <p class="reason">
      ${clip(cause.summary ?? '')}
      ${cause.isNondeterministic && html`<span class="badge missed">Not deterministic</span>`}
    </p>
    ${
      changes.length > 0 &&
      html`<ul class="changes">
        ${changes.slice(0, MAX_CHANGES).map(changeItem)}
      </ul>`
    }
    ${unlisted > 0 && note(`And ${formatCount(unlisted, 'more change')}.`)}
    ${consequenceList(cause.consequences ?? [])}
  </section>`;
}

function explanationView({ causes, notes }: admin.IExplanation, query: URLSearchParams): Html {
  const { items, links } = pageOf(query, causes ?? [], CAUSES_PER_PAGE);
  return html`
    ${notes?.map((text) => html`<p class="card note">${clip(text)}</p>`)}
    ${items.length === 0 && html`<p class="card note">Nothing ran, so there is nothing to explain.</p>`}
    ${items.map(causeCard)} ${links}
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
