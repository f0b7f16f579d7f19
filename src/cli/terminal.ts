import { stripVTControlCharacters } from 'node:util';

export { formatBytes, formatCount, formatDuration, formatNumber } from '../insight/quantities.js';

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 } as const;
const REDRAW_EVERY_MS = 100;

function isTerminal(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

/** Coloured only if standard output is a terminal and NO_COLOR is not set. */
export function paint(style: keyof typeof STYLES, text: string): string {
  return isTerminal(process.stdout) && !process.env.NO_COLOR ? `\x1b[${STYLES[style]}m${text}\x1b[0m` : text;
}

/** Text from elsewhere, such as a file's name or a cluster's message, with nothing that a terminal would obey. */
export function printable(text: string): string {
  return text.replace(
    /\p{Cc}/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

export function printLines(lines: readonly string[]): void {
  if (lines.length > 0) process.stdout.write(`${lines.join('\n')}\n`);
}

export function printJson(value: unknown): void {
  // JSON may hold these controls as they are, and a terminal would obey them.
  const escape = (control: string): string => `\\u00${control.charCodeAt(0).toString(16)}`;
  printLines([JSON.stringify(value, undefined, 2).replace(/[\x7f-\x9f]/g, escape)]);
}

/** Lines with their cells in columns. */
export function formatTable(rows: readonly (readonly string[])[]): string[] {
  const widthOf = (cell = ''): number => [...stripVTControlCharacters(cell)].length;
  const widths: number[] = [];
  for (const row of rows) {
    row
      .slice(0, -1)
      .forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, widthOf(cell))));
  }
  const pad = (cell: string, column: number): string =>
    cell + ' '.repeat(Math.max((widths[column] ?? 0) - widthOf(cell), 0));
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}

/** One line on standard error that rewrites itself. Without a terminal it prints nothing. */
export class ProgressLine {
  private drawnAtMs = -Infinity;

  show(text: string): void {
    if (!isTerminal(process.stderr) || performance.now() - this.drawnAtMs < REDRAW_EVERY_MS) return;
    this.drawnAtMs = performance.now();
    process.stderr.write(`\r\x1b[K${printable(text).slice(0, (process.stderr.columns || 80) - 1)}`);
  }

  clear(): void {
    if (this.drawnAtMs > -Infinity) process.stderr.write('\r\x1b[K');
    this.drawnAtMs = -Infinity;
  }
}
