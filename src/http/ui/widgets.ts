import { StatusError } from '../../base/status-error.js';
import type { Excerpt } from '../../insight/browse/excerpt.js';
import { type RunState, stateOf } from '../../insight/browse/runs.js';
import { maskText } from '../../insight/mask-secrets.js';
import type { admin } from '../../reapi/messages.js';
import { type Content, type Html, html } from './html.js';
import { runHref, shortId } from './links.js';
import type { Link } from './page.js';
import { clip } from './wording.js';

const MAX_NAME_LENGTH = 300;

export const STATE_NAMES: Readonly<Record<RunState, string>> = {
  failed: 'Failed',
  executed: 'Executed',
  uploaded: 'Uploaded',
  missed: 'Missed',
  hit: 'Hit',
};
const STATE_MEANINGS: Readonly<Record<RunState, string>> = {
  failed: 'The command or the call failed',
  executed: 'A cluster or the daemon ran it',
  uploaded: 'The build tool ran it and uploaded the result',
  missed: 'It was not in the cache, and no result followed',
  hit: 'Its result was in the cache',
};

export function badge(run: admin.IActionRun): Html {
  const state = stateOf(run);
  return html`<span class="badge ${state}" title="${STATE_MEANINGS[state]}">${STATE_NAMES[state]}</span>`;
}

export function nameOf(run: admin.IActionRun): string {
  return clip(
    run.target || run.outputs?.[0]?.path || `Action ${shortId(run.action?.hash ?? '')}`,
    MAX_NAME_LENGTH,
  );
}

export function runLink(run: admin.IActionRun): Html {
  const mnemonic = clip(run.mnemonic ?? '', MAX_NAME_LENGTH);
  return html`<a href="${runHref(run)}">${nameOf(run)}</a> <span class="muted">${mnemonic}</span>`;
}

export function tiles(figures: readonly (readonly [label: string, value: string, tone?: string])[]): Html {
  const tile = ([label, value, tone]: (typeof figures)[number]): Html =>
    html`<div class="${tone}">
      <dt>${label}</dt>
      <dd>${value}</dd>
    </div>`;
  return html`<dl class="tiles">${figures.map(tile)}</dl>`;
}

export function card(heading: Content, content: Content, aside?: Content): Html {
  return html`<section class="card">
    <header>
      <h2>${heading}</h2>
      ${aside}
    </header>
    ${content}
  </section>`;
}

/** Links of which one is the present choice. */
export function choices(
  label: string,
  links: readonly (Link & { isCurrent: boolean })[],
  style = 'choices',
): Html {
  const items = links.map(
    ({ text, href, isCurrent }) => html`<a href="${href}" aria-current="${String(isCurrent)}">${text}</a>`,
  );
  return html`<nav class="${style}" aria-label="${label}">${items}</nav>`;
}

/** Lines to take to a terminal. Those without a text are left out. */
export function copyLines(lines: readonly (readonly [label: string, text: string | undefined])[]): Content {
  const rows = lines
    .filter(([, text]) => text !== undefined)
    .map(
      ([label, text]) =>
        html`<div>
          <dt>${label}</dt>
          <dd><code>${text}</code><button type="button" aria-label="Copy: ${label}" hidden>Copy</button></dd>
        </div>`,
    );
  return rows.length > 0 && html`<dl class="copy">${rows}</dl>`;
}

export function note(content: Content): Html {
  return html`<p class="note">${content}</p>`;
}

/** In place of a part of a page that could not be read. */
export function problem(cause: unknown): Html {
  const message = clip(maskText(StatusError.from(cause).message));
  return html`<p class="problem">${message.charAt(0).toUpperCase()}${message.slice(1)}</p>`;
}

function logLine(line: string): Content {
  if (/\b(error|fatal|failed|panic)\b\S{0,12}:|^(FAIL|ERROR)/i.test(line))
    return html`<span class="error">${line}</span>`;
  return /\bwarning:/i.test(line) ? html`<span class="warning">${line}</span>` : line;
}

export function excerptBlock({ isBinary, text }: Excerpt, isLog: boolean): Html {
  if (isBinary && text === '') return note('This is not text.');
  if (isBinary) {
    return html`${note('This is not text. These are its first bytes.')}
      <pre class="hex" tabindex="0">${text}</pre>`;
  }
  return html`<pre><code>${isLog ? text.split(/(?<=\n)/).map(logLine) : text}</code></pre>`;
}
