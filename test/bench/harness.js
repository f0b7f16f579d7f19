/**
 * A row is `{ name, description, baseline, goalRatio?, setUp(bench) }`. `setUp` gives two async functions, `clientd`
 * and `baseline`, that each do the row's work once; an optional `beforeEach` runs untimed ahead of every call.
 */

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Times both sides by turns, so that a change in the machine's load falls on both. */
export async function measure(sides, { rounds, warmUpRounds = 2, nowMs = () => performance.now() }) {
  const timesMs = { clientd: [], baseline: [] };
  for (let round = -warmUpRounds; round < rounds; round++) {
    const order = round % 2 === 0 ? ['clientd', 'baseline'] : ['baseline', 'clientd'];
    for (const side of order) {
      await sides.beforeEach?.(side);
      const startMs = nowMs();
      await sides[side]();
      if (round >= 0) timesMs[side].push(nowMs() - startMs);
    }
  }
  return { ...timesMs, ratio: median(timesMs.clientd) / median(timesMs.baseline) };
}

function describeTimes(timesMs) {
  const [middle, least, most] = [median(timesMs), Math.min(...timesMs), Math.max(...timesMs)].map((ms) =>
    ms.toFixed(ms < 100 ? 1 : 0),
  );
  return `${middle} (${least}-${most})`;
}

function describeGoal(goalRatio, ratio) {
  if (goalRatio === undefined) return '';
  return `${goalRatio}x: ${ratio <= goalRatio ? 'met' : 'MISSED'}`;
}

/** A Markdown table of `{ row, times }` results. */
export function formatTable(results) {
  const cells = [
    ['Row', 'clientd, ms', 'Baseline, ms', 'Ratio', 'Goal'],
    ...results.map(({ row, times }) => [
      row.name,
      describeTimes(times.clientd),
      `${row.baseline}: ${describeTimes(times.baseline)}`,
      `${times.ratio.toFixed(2)}x`,
      describeGoal(row.goalRatio, times.ratio),
    ]),
  ];
  const widths = cells[0].map((_, column) => Math.max(...cells.map((line) => line[column].length)));
  const rule = widths.map((width) => '-'.repeat(width));
  const format = (line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return cells.toSpliced(1, 0, rule).map(format).join('\n');
}
