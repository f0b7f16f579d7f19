import { type Html, html } from './html.js';
import { withQuery } from './links.js';
import type { Page } from './page.js';
import { choices } from './widgets.js';

export const THEMES = ['auto', 'light', 'dark'] as const;
export type Theme = (typeof THEMES)[number];

const THEME_NAMES = { auto: 'Auto', light: 'Light', dark: 'Dark' };
const SECTIONS = [
  { text: 'Overview', href: '/' },
  { text: 'Builds', href: '/builds' },
  { text: 'Browse', href: '/browse' },
];

/** The whole document around a page's body. */
export function layout(
  { title, section, trail = [], body }: Page,
  theme: Theme,
  query: URLSearchParams,
): Html {
  const sections = SECTIONS.map((link) => ({ ...link, isCurrent: link.text === section }));
  const themes = THEMES.map((each) => ({
    text: THEME_NAMES[each],
    href: withQuery(query, { theme: each }),
    isCurrent: each === theme,
  }));
  const steps = trail.map(({ text, href }) => html`<a href="${href}">${text}</a>`);
  return html`<!doctype html>
    <html lang="en" data-theme="${theme}">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>${title} · clientd</title>
        <link rel="icon" href="/icon.svg" />
        <link rel="stylesheet" href="/style.css" />
        <script src="/copy.js" defer></script>
      </head>
      <body>
        <a class="skip" href="#main">Skip to the content</a>
        <header class="top">
          <div>
            <span class="brand"><img src="/icon.svg" alt="" width="20" height="20" />clientd</span>
            ${choices('Sections', sections, 'sections')} ${choices('Theme', themes)}
          </div>
        </header>
        <main id="main" tabindex="-1">
          ${steps.length > 0 && html`<nav class="trail" aria-label="Pages above">${steps}</nav>`} ${body}
        </main>
      </body>
    </html>`;
}
