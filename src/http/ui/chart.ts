import { type Html, html } from './html.js';

export interface Column {
  /** Stacked from the bottom up. `tone` is a class of the style sheet. */
  readonly parts: readonly { readonly tone: string; readonly value: number }[];
  readonly tooltip: string;
}

export interface Chart {
  /** For those who cannot see it. */
  readonly description: string;
  readonly columns: readonly Column[];
  readonly top: number;
  readonly formatValue: (value: number) => string;
  readonly timeLabels: readonly string[];
}

/** Shapes are placed by percentages, which fit any width and need no style attribute, as the policy forbids those. */
export function percent(fraction: number): string {
  return `${(100 * fraction).toFixed(2)}%`;
}

function drawColumn({ parts, tooltip }: Column, index: number, { columns, top }: Chart): Html {
  const slot = 1 / columns.length;
  let level = 1;
  const bars = parts
    .filter(({ value }) => value > 0)
    .map(({ tone, value }) => {
      const height = Math.max(value / top, 0.008);
      level -= height;
      return html`<rect
        class="${tone}"
        x="${percent((index + 0.12) * slot)}"
        y="${percent(level)}"
        width="${percent(0.76 * slot)}"
        height="${percent(height)}"
      />`;
    });
  return html`<g>
    <title>${tooltip}</title>
    <rect class="slot" x="${percent(index * slot)}" width="${percent(slot)}" height="100%" />
    ${bars}
  </g>`;
}

export function columnChart(chart: Chart): Html {
  const { description, columns, top, formatValue, timeLabels } = chart;
  const levels = [0, 0.5, 1];
  return html`<div class="chart">
    <div class="values" aria-hidden="true">
      ${levels.map((level) => html`<span>${formatValue(level * top)}</span>`)}
    </div>
    <svg role="img" aria-label="${description}">
      ${levels.map((level) => html`<line x2="100%" y1="${percent(level)}" y2="${percent(level)}" />`)}
      ${columns.map((column, index) => drawColumn(column, index, chart))}
    </svg>
    <div class="axis" aria-hidden="true">${timeLabels.map((label) => html`<span>${label}</span>`)}</div>
  </div>`;
}

export function legend(entries: readonly (readonly [tone: string, label: string])[]): Html {
  return html`<p class="legend">
    ${entries.map(([tone, label]) => html`<span class="${tone}">${label}</span>`)}
  </p>`;
}
