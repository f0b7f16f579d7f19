import type { BlobRef } from '../../insight/browse/blob-ref.js';
import { readExcerpt } from '../../insight/browse/excerpt.js';
import { walkFolder } from '../../insight/browse/folder-walk.js';
import { formatBytes, formatCount } from '../../insight/quantities.js';
import type { DirectoryEntry } from '../../reapi/directory.js';
import { type Content, type Html, html } from './html.js';
import { shortId, trailOf, withQuery } from './links.js';
import { type Page, READ_TIMEOUT_MS, type Visit, statusOf } from './page.js';
import { pageOf, pagingOf } from './paging.js';
import { copyLines, excerptBlock, note, problem } from './widgets.js';
import { clip } from './wording.js';

const BYTES_PER_PAGE = 64 * 1024;
const ENTRIES_PER_PAGE = 200;
const KIND_NAMES = { file: 'Blob', directory: 'Directory', tree: 'Tree' } as const;

type Kind = keyof typeof KIND_NAMES;

/** The part of the page that depends on what the path leads to. */
interface View {
  readonly summary: string;
  readonly terminal: Content;
  readonly content: Content;
  readonly status?: number;
}

function failed(cause: unknown): Pick<View, 'content' | 'status'> {
  return { content: problem(cause), status: statusOf(cause) };
}

async function fileView(
  { blobs, whereabouts, query, callFor }: Visit,
  blob: BlobRef,
  name: string,
): Promise<View> {
  const { sizeBytes } = blob.digest;
  const view = {
    summary: formatBytes(sizeBytes),
    terminal: copyLines([
      ['In the mount', whereabouts.path('file', blob)],
      ['Print it', whereabouts.command(['cat'], blob)],
    ]),
  };
  if (blob.digest.isEmpty) return { ...view, content: note('It is empty.') };
  if (blobs.isTooFar(blob)) {
    const advice =
      'It is large and not on this machine, so the page does not download it. Reading it from a terminal does.';
    return { ...view, content: note(advice) };
  }
  const { start, links } = pagingOf(query, sizeBytes, BYTES_PER_PAGE);
  try {
    const range = { offset: start, lengthBytes: BYTES_PER_PAGE };
    const excerpt = await readExcerpt(blobs, blob, range, callFor(READ_TIMEOUT_MS));
    const block = excerptBlock(excerpt, /^std(out|err)$|\.log$/.test(name));
    return { ...view, content: excerpt.isBinary && start === 0 ? block : [links, block, links] };
  } catch (cause) {
    return { ...view, ...failed(cause) };
  }
}

function hrefOf(query: URLSearchParams, names: readonly string[]): string {
  return withQuery(query, { path: names.join('/'), page: undefined });
}

function entryRow(entry: DirectoryEntry, href: string): Html {
  const name = clip(entry.name);
  if (entry.kind === 'symlink') {
    return html`<tr>
      <td class="mono">${name} <span class="muted">→ ${clip(entry.target)}</span></td>
      <td class="wide"></td>
      <td class="number muted">symlink</td>
    </tr>`;
  }
  const isFile = entry.kind === 'file';
  return html`<tr>
    <td class="mono">
      <a href="${href}">${name}${!isFile && '/'}</a>
      ${isFile && entry.isExecutable && html`<span class="badge">executable</span>`}
    </td>
    <td class="number mono muted wide">${shortId(entry.digest.hash)}</td>
    <td class="number ${!isFile && 'muted'}">${isFile ? formatBytes(entry.digest.sizeBytes) : 'folder'}</td>
  </tr>`;
}

function folderLines({ whereabouts }: Visit, kind: Kind, blob: BlobRef, names: readonly string[]): Content {
  const label = names.length > 0 ? 'Download the tree' : 'Download it';
  return copyLines([
    ['In the mount', whereabouts.path(kind, blob, names)],
    [label, whereabouts.command(['download'], blob, [shortId(blob.digest.hash)])],
  ]);
}

async function folderView(
  visit: Visit,
  kind: 'directory' | 'tree',
  root: BlobRef,
  names: readonly string[],
): Promise<View> {
  const { blobs, query, callFor } = visit;
  const found = await walkFolder(blobs, kind, root, names, callFor(READ_TIMEOUT_MS));
  const blob = { ...root, digest: found.digest };
  if (found.kind === 'file') return fileView(visit, blob, names.at(-1) ?? '');
  const { items, links } = pageOf(query, found.entries, ENTRIES_PER_PAGE);
  const rows = items.map((entry) => entryRow(entry, hrefOf(query, [...names, entry.name])));
  return {
    summary: formatCount(found.entries.length, 'item'),
    // The folders of a Tree are not blobs of their own.
    terminal: kind === 'tree' ? folderLines(visit, kind, root, names) : folderLines(visit, kind, blob, []),
    content:
      rows.length === 0
        ? note('It is empty.')
        : html`<table class="entries">
              <tbody>
                ${rows}
              </tbody>
            </table>
            ${links}`,
  };
}

/** A file, or what the parameter `path` leads to below a Directory or a Tree. */
export async function blobPage(visit: Visit, kind: Kind, blob: BlobRef): Promise<Page> {
  const { query } = visit;
  const rootName = query.get('name') || `${KIND_NAMES[kind]} ${shortId(blob.digest.hash)}`;
  const names = kind === 'file' ? [] : (query.get('path') ?? '').split('/').filter(Boolean);
  const above = [rootName, ...names]
    .slice(0, -1)
    .map((text, depth) => ({ text, href: hrefOf(query, names.slice(0, depth)) }));
  const { summary, terminal, content, status } =
    kind === 'file'
      ? await fileView(visit, blob, rootName)
      : await folderView(visit, kind, blob, names).catch((cause: unknown): View => ({
          summary: '',
          terminal: folderLines(visit, kind, blob, names),
          ...failed(cause),
        }));
  const title = names.at(-1) ?? rootName;
  const body = html`
    <header class="heading">
      <h1>${title}</h1>
      <p>${summary}</p>
    </header>
    ${terminal && html`<div class="card">${terminal}</div>`}
    <section class="card">${content}</section>
  `;
  return {
    title,
    section: query.has('build') ? 'Builds' : 'Browse',
    trail: [...trailOf(query), ...above],
    body,
    status,
  };
}
