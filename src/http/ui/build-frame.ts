import { elapsedMsOf } from '../../insight/browse/runs.js';
import { formatBytes, formatElapsed, formatNumber } from '../../insight/quantities.js';
import type { admin } from '../../reapi/messages.js';
import { type Content, html } from './html.js';
import { buildHref, shortId } from './links.js';
import type { Page } from './page.js';
import { choices, tiles } from './widgets.js';
import { clip, formatHitRate, formatTime } from './wording.js';

const VIEWS = [
  ['timeline', 'Timeline'],
  ['explain', 'Why it ran'],
] as const;

/** What the views of one build have in common. */
export function buildFrame(build: admin.Build, view: 'timeline' | 'explain', content: Content): Page {
  const title = `Build ${clip(shortId(build.id), 100)}`;
  const facts = [formatTime(build.startedAtMs), build.tool, build.workspace].filter(Boolean);
  const tabs = VIEWS.map(([name, text]) => ({
    text,
    href: buildHref(build.id, name),
    isCurrent: name === view,
  }));
  const body = html`
    <header class="heading">
      <h1>${title}</h1>
      <p>${clip(facts.join(' · '))}</p>
    </header>
    ${tiles([
      ['Took', formatElapsed(elapsedMsOf(build))],
      ['Actions', formatNumber(build.hits + build.misses)],
      ['Hit rate', formatHitRate(build)],
      ['Failed', formatNumber(build.failures), build.failures > 0 ? 'failed' : ''],
      ['Downloaded', formatBytes(build.downloadedBytes)],
      ['Uploaded', formatBytes(build.uploadedBytes)],
      ['Saved', formatBytes(build.savedBytes)],
    ])}
    ${choices('Views of the build', tabs, 'tabs')} ${content}
  `;
  return { title, section: 'Builds', body };
}
