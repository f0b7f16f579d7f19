/**
 * A row is `{ name, description, goals, setUp(bench) }`, and may limit its `rounds` and `warmUpRounds`.
 *
 * `setUp` gives `sides`: async functions by name, `clientd` among them, that each do the row's work once. A side
 * that resolves to a number is not timed: that is its figure, in the row's `unit`. An optional `beforeEach(name)` runs
 * untimed ahead of every call, and an optional `notes()` gives lines for the report.
 *
 * `goals` gives, by a side's name, the most that clientd's median may be as a multiple of that side's.
 */

export const MEMORY_GOAL_MIB = 300;

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Runs the sides by turns, so that a change in the machine's load falls on all. Gives the figures by side. */
export async function measure(
  { sides, beforeEach },
  { rounds, warmUpRounds = 2, nowMs = () => performance.now() },
) {
  const names = Object.keys(sides);
  const figures = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = -warmUpRounds; round < rounds; round++) {
    for (const name of round % 2 === 0 ? names : names.toReversed()) {
      await beforeEach?.(name);
      const startMs = nowMs();
      const own = await sides[name]();
      if (round >= 0) figures[name].push(typeof own === 'number' ? own : nowMs() - startMs);
    }
  }
  return figures;
}

/** clientd against each other side of a result, `{ row, figures }`. */
export function compare({ row, figures: { clientd, ...others } }) {
  return Object.entries(others).map(([name, figures]) => {
    const ratio = median(clientd) / median(figures);
    const goal = row.goals?.[name];
    return { name, figures, ratio, goal, isMissed: ratio > goal };
  });
}

export const formatRatio = (ratio) => `${ratio.toFixed(ratio < 0.1 ? 3 : 2)}x`;

export const verdict = (isMet) => (isMet ? 'met' : 'MISSED');

function formatFigures(figures, unit = 'ms') {
  const middle = median(figures);
  const format = (value) => value.toFixed(middle < 10 ? 2 : middle < 100 ? 1 : 0);
  return `${format(middle)} ${unit} (${format(Math.min(...figures))}-${format(Math.max(...figures))})`;
}

function formatMemory(peakMib) {
  if (!peakMib) return '';
  return `${peakMib.toFixed(0)}${peakMib > MEMORY_GOAL_MIB ? ': MISSED' : ''}`;
}

/** A Markdown table of `{ row, figures, peakMib }` results, with a line for each comparison. */
export function formatTable(results) {
  const cells = [
    ['Row', 'clientd', 'Against', 'Which takes', 'Ratio', 'Goal', 'MiB'],
    ...results.flatMap((result) => {
      const { row, figures, peakMib } = result;
      return compare(result).map(({ name, figures: theirs, ratio, goal, isMissed }, index) => [
        index === 0 ? `\`${row.name}\`` : '',
        index === 0 ? formatFigures(figures.clientd, row.unit) : '',
        name,
        formatFigures(theirs, row.unit),
        formatRatio(ratio),
        goal === undefined ? '' : `${Number(goal.toFixed(2))}x: ${verdict(!isMissed)}`,
        index === 0 ? formatMemory(peakMib) : '',
      ]);
    }),
  ];
  const widths = cells[0].map((_, column) => Math.max(...cells.map((line) => line[column].length)));
  const rule = widths.map((width) => '-'.repeat(width));
  const format = (line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return cells.toSpliced(1, 0, rule).map(format).join('\n');
}
