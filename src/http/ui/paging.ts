import { formatNumber } from '../../insight/quantities.js';
import { type Content, html } from './html.js';
import { withQuery } from './links.js';

export interface Paging {
  readonly start: number;
  /** Links to the other pages, if there are any. */
  readonly links: Content;
}

/** The page that a parameter asks for, or the nearest that there is. */
export function pagingOf(query: URLSearchParams, total: number, perPage: number, parameter = 'page'): Paging {
  const last = Math.max(Math.ceil(total / perPage), 1);
  const page = Math.min(Math.max(Math.floor(Number(query.get(parameter))) || 1, 1), last);
  const link = (text: string, target: number): Content =>
    target === page || target < 1 || target > last
      ? html`<span class="button disabled">${text}</span>`
      : html`<a class="button" href="${withQuery(query, { [parameter]: target })}">${text}</a>`;
  const links = html`<nav class="paging" aria-label="Pages">
    ${link('First', 1)} ${link('Previous', page - 1)}
    <span>Page ${formatNumber(page)} of ${formatNumber(last)}</span>
    ${link('Next', page + 1)} ${link('Last', last)}
  </nav>`;
  return { start: (page - 1) * perPage, links: last > 1 && links };
}

export function pageOf<Item>(
  query: URLSearchParams,
  all: readonly Item[],
  perPage: number,
  parameter?: string,
): { items: readonly Item[]; links: Content } {
  const { start, links } = pagingOf(query, all.length, perPage, parameter);
  return { items: all.slice(start, start + perPage), links };
}
