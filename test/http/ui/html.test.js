import assert from 'node:assert/strict';
import fc from 'fast-check';
import { html } from '#clientd/http/ui/html.js';

describe('the html tag', () => {
  it('lets no value open a tag or close an attribute', () => {
    const piece = fc.constantFrom('<', '>', '"', "'", '&', '&lt;', 'a', ' ', '\0', '\r', '\u202e', '日');
    const property = fc.property(fc.string({ unit: piece }), (text) => {
      const { markup } = html`${text}${[[text]]}`;
      assert.doesNotMatch(markup, /[<>"'\0\r\u202e]|&(?!amp;|lt;|gt;|quot;|#39;)/);
    });
    fc.assert(property, { seed: 1 });
  });

  it('keeps its own markup, and leaves out what is absent', () => {
    const inner = html`<b>${'<i>'}</b>`;
    assert.equal(html`${[inner, false, undefined, null, 0]}`.markup, '<b>&lt;i&gt;</b>0');
  });

  it('spells out characters that would hide or reorder text', () => {
    assert.equal(html`${'a\x1bb\u202ec\td'}`.markup, 'a\\x1bb\\u202ec\td');
  });
});
