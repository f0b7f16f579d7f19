const ENTITIES: Readonly<Record<string, string>> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  "'": '&#39;',
};
/** Markup, controls other than tab and newline, and the marks that reorder the text around them. */
const UNSAFE = /[&<>"'\u202a-\u202e\u2066-\u2069]|[^\P{Cc}\t\n]/gu;

export type Content = Html | string | number | false | null | undefined | readonly Content[];

function escapeCharacter(character: string): string {
  const code = character.charCodeAt(0).toString(16);
  return ENTITIES[character] ?? (code.length > 2 ? `\\u${code}` : `\\x${code.padStart(2, '0')}`);
}

function render(content: Content): string {
  if (content instanceof Html) return content.markup;
  if (content === false || content == null) return '';
  if (typeof content === 'object') return content.map(render).join('');
  return String(content).replace(UNSAFE, escapeCharacter);
}

/** Markup that we wrote. Only `html` makes it, so no other text can reach a page unescaped. */
class Html {
  constructor(readonly markup: string) {}
}
export type { Html };

/** Escapes every value that is not itself `Html`. In a tag, a value belongs within an attribute's quotes. */
export function html(literals: TemplateStringsArray, ...values: readonly Content[]): Html {
  return new Html(literals.map((literal, index) => literal + render(values[index])).join(''));
}
