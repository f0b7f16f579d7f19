import { invalidArgument, quote } from '../../base/status-error.js';
import { BLOB_KINDS } from '../../insight/browse/blob-ref.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { type Content, html } from './html.js';
import { blobHref } from './links.js';
import type { Page, Visit } from './page.js';
import { problem } from './widgets.js';

const DIGEST =
  /(?:^|\/)(?:([a-z0-9]+)\/)??(?:(action|directory|tree|file|executable)\/)?([0-9a-f]{32,})[/-](\d+)\/?$/;
const KIND_NAMES = { action: 'Action', directory: 'Directory', tree: 'Tree', file: 'File or log' };

/** The page of the blob that the form names. A path in the mount says its own kind and instance. */
function targetOf({ query, routes }: Visit, text: string): string {
  const [, functionName = '', folder, hash, size = ''] = DIGEST.exec(text) ?? [];
  if (!hash) throw invalidArgument(`${quote(text)} is not a digest; use HASH/SIZE or HASH-SIZE`);
  const fn = DigestFunction.byName(functionName) ?? DigestFunction.ofRequest(undefined, hash);
  const inMount = folder && /(?:^|\/)cas\/(?:(.*?)\/)??blobs\//.exec(text);
  const instance = query.get('instance') || (inMount && inMount[1]) || '';
  const kind = BLOB_KINDS.find((each) => each === (folder ?? query.get('kind'))) ?? 'file';
  const route = routes.find(instance) ?? routes.resolve(instance);
  return blobHref(kind, { routeKey: route.key, digest: Digest.parseText(fn, hash, size) });
}

function form({ query, routes }: Visit, complaint?: Content): Page {
  const kinds = BLOB_KINDS.map((kind) =>
    kind === query.get('kind')
      ? html`<option value="${kind}" selected>${KIND_NAMES[kind]}</option>`
      : html`<option value="${kind}">${KIND_NAMES[kind]}</option>`,
  );
  const instances = ['local', ...routes.prefixes].filter(Boolean);
  const body = html`
    <header class="heading">
      <h1>Browse</h1>
      <p>Open an action, a folder, a file or a log by its digest</p>
    </header>
    <section class="card">
      <form class="lookup" action="/browse">
        <label
          >Digest
          <input
            name="digest"
            value="${query.get('digest')}"
            placeholder="HASH/SIZE, or a path below cas/"
            spellcheck="false"
            required
        /></label>
        <label
          >Kind
          <select name="kind">
            ${kinds}
          </select></label
        >
        <label
          >Instance
          <input name="instance" value="${query.get('instance')}" list="instances" placeholder="the default"
        /></label>
        <datalist id="instances">
          ${instances.map((name) => html`<option value="${name}"></option>`)}
        </datalist>
        <button class="primary">Open</button>
      </form>
      ${complaint}
    </section>
    <p class="muted">
      Each action of a <a href="/builds">build</a> leads to its inputs, outputs and logs too.
    </p>
  `;
  return { title: 'Browse', section: 'Browse', body, status: complaint ? 400 : 200 };
}

/** The form, or the address that it leads to once it is filled in. */
export function browsePage(visit: Visit): Page | string {
  const text = visit.query.get('digest')?.trim();
  try {
    return text ? targetOf(visit, text) : form(visit);
  } catch (cause) {
    return form(visit, problem(cause));
  }
}
