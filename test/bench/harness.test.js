import assert from 'node:assert/strict';
import { formatTable, measure, median } from './harness.js';
import { drawPlot } from './plot.js';

describe('the benchmark harness', () => {
  it('takes medians by value', () => {
    assert.deepEqual([median([100, 9, 20]), median([4, 1, 2, 30])], [20, 3]);
  });

  it('takes turns, and times neither the warm-up nor the preparation', async () => {
    let timeMs = 0;
    let order = '';
    const side = (letter, costsMs) => () => {
      order += letter;
      timeMs += costsMs.shift();
    };
    const work = {
      beforeEach: () => (timeMs += 1000),
      sides: { clientd: side('c', [500, 30, 50]), disk: side('b', [500, 10, 30]), 'a<b': () => 80 },
    };
    const figures = await measure(work, { rounds: 2, warmUpRounds: 1, nowMs: () => timeMs });
    assert.equal(order, 'bccbbc');
    assert.deepEqual(figures, { clientd: [30, 50], disk: [10, 30], 'a<b': [80, 80] });
    const results = [{ row: { name: 'row', goals: { disk: 1.5, 'a<b': 0.5 } }, figures, peakMib: 301 }];
    const table = formatTable(results);
    assert.match(
      table,
      /40\.0 ms \(30\.0-50\.0\) .* disk .* 20\.0 .* 2\.00x .* 1\.5x: MISSED .* 301: MISSED/,
    );
    assert.match(table, /a<b .* 0\.50x .* 0\.5x: met/);
    assert.match(drawPlot(results), /2\.00x missed.*\n.*row \/ a&#60;b/);
  });
});
