import { basename } from 'node:path';
import { elapsedMsOf } from '../../insight/browse/runs.js';
import { formatBytes, formatCount, formatElapsed, formatNumber } from '../../insight/quantities.js';
import type { admin } from '../../reapi/messages.js';
import { percent } from './chart.js';
import { type Html, html } from './html.js';
import { buildHref, shortId } from './links.js';
import type { Page, Visit } from './page.js';
import { pageOf } from './paging.js';
import { note } from './widgets.js';
import { clip, formatHitRate, formatTime } from './wording.js';

const BUILDS_PER_PAGE = 50;

function buildRow(build: admin.Build): Html {
  const { id, hits, misses, failures } = build;
  return html`<tr>
    <td>
      <a class="mono" href="${buildHref(id)}">${clip(shortId(id), 40)}</a>
      <span class="muted">${clip(basename(build.workspace) || build.tool, 60)}</span>
      ${failures > 0 && html`<span class="badge failed">${formatNumber(failures)} failed</span>`}
    </td>
    <td class="unbroken">${formatTime(build.startedAtMs)}</td>
    <td class="number wide">${formatElapsed(elapsedMsOf(build))}</td>
    <td class="number wide">${formatNumber(hits + misses)}</td>
    <td class="number">
      <svg class="meter wide" aria-hidden="true">
        <rect class="hit" width="${percent(hits / (hits + misses || 1))}" height="100%" />
      </svg>
      <span class="rate">${formatHitRate(build)}</span>
    </td>
    <td class="number wide">${formatBytes(build.downloadedBytes)}</td>
    <td class="number wide">${formatBytes(build.uploadedBytes)}</td>
    <td class="number wide">${formatBytes(build.savedBytes)}</td>
  </tr>`;
}

export function buildTable(builds: readonly admin.Build[]): Html {
  if (builds.length === 0) {
    return note(
      html`No builds yet. Run one through the daemon, as with <code>clientd bazel build //...</code>`,
    );
  }
  return html`<table>
    <thead>
      <tr>
        <th>Build</th>
        <th>Started</th>
        <th class="number wide">Took</th>
        <th class="number wide">Actions</th>
        <th class="number">Hit rate</th>
        <th class="number wide">Downloaded</th>
        <th class="number wide">Uploaded</th>
        <th class="number wide">Saved</th>
      </tr>
    </thead>
    <tbody>
      ${builds.map(buildRow)}
    </tbody>
  </table>`;
}

export function buildsPage({ records, query }: Visit): Page {
  const builds = records.builds();
  const { items, links } = pageOf(query, builds, BUILDS_PER_PAGE);
  const body = html`
    <header class="heading">
      <h1>Builds</h1>
      <p>${formatCount(builds.length, 'build')}, newest first</p>
    </header>
    <section class="card">${buildTable(items)}${links}</section>
  `;
  return { title: 'Builds', section: 'Builds', body };
}
