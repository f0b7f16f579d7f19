import { notFound, quote } from '../../base/status-error.js';
import { BLOB_KINDS } from '../../insight/browse/blob-ref.js';
import { actionPage } from './action-page.js';
import { blobPage } from './blob-page.js';
import { browsePage } from './browse-page.js';
import { buildsPage } from './builds-page.js';
import { explainPage } from './explain-page.js';
import { html } from './html.js';
import { parseBlob } from './links.js';
import { overviewPage } from './overview-page.js';
import { type Page, type Visit, statusOf } from './page.js';
import { timelinePage } from './timeline-page.js';
import { problem } from './widgets.js';

/** A string is the address to go to instead. */
type Answer = Page | string;

const PAGES = new Map<string, (visit: Visit) => Promise<Answer> | Answer>([
  ['/', overviewPage],
  ['/builds', buildsPage],
  ['/timeline', timelinePage],
  ['/explain', explainPage],
  ['/browse', browsePage],
]);

function errorPage(cause: unknown): Page {
  const status = statusOf(cause);
  const title = status === 404 ? 'Not found' : 'This cannot be shown';
  const body = html`
    <header class="heading"><h1>${title}</h1></header>
    <section class="card">${problem(cause)}</section>
    <p><a href="/builds">See all builds</a></p>
  `;
  return { title, body, status };
}

async function dispatch(path: string, visit: Visit): Promise<Answer> {
  const page = PAGES.get(path);
  if (page) return page(visit);
  const [, first, name, ...rest] = path.split('/');
  const kind = BLOB_KINDS.find((each) => each === first);
  if (!kind || !name || rest.length > 0) throw notFound(`there is no page ${quote(path)}`);
  const blob = parseBlob(name, visit.query);
  return kind === 'action' ? actionPage(visit, blob) : blobPage(visit, kind, blob);
}

export function answerFor(path: string, visit: Visit): Promise<Answer> {
  return dispatch(path, visit).catch(errorPage);
}
