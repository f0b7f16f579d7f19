import { STYLE } from './style.js';

const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 20 20">
  <rect width="20" height="20" rx="5" fill="#2563d9"/>
  <path d="M5 6h6M8 10h7M6 14h5" stroke="#fff" stroke-width="2.2" stroke-linecap="round"/>
</svg>`;

/** The only script. Without it, everything works but the Copy buttons, which stay hidden. */
const COPY_SCRIPT = `for (const button of document.querySelectorAll('.copy button')) {
  const code = button.previousElementSibling;
  button.hidden = false;
  button.addEventListener('click', async () => {
    try {
      await navigator.clipboard.writeText(code.textContent);
      button.textContent = 'Copied';
      setTimeout(() => (button.textContent = 'Copy'), 1500);
    } catch {
      getSelection().selectAllChildren(code);
    }
  });
}`;

/** By path. They are compiled in, so that the package needs no further files. */
export const ASSETS: ReadonlyMap<string, { readonly type: string; readonly text: string }> = new Map([
  ['/style.css', { type: 'text/css', text: STYLE }],
  ['/icon.svg', { type: 'image/svg+xml', text: ICON }],
  ['/copy.js', { type: 'text/javascript', text: COPY_SCRIPT }],
]);
