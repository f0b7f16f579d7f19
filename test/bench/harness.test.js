import assert from 'node:assert/strict';
import { formatTable, measure, median } from './harness.js';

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
    const sides = {
      beforeEach: () => (timeMs += 1000),
      clientd: side('c', [500, 30, 50]),
      baseline: side('b', [500, 10, 30]),
    };
    const times = await measure(sides, { rounds: 2, warmUpRounds: 1, nowMs: () => timeMs });
    assert.equal(order, 'bccbbc');
    assert.deepEqual(times, { clientd: [30, 50], baseline: [10, 30], ratio: 2 });
    const table = formatTable([{ row: { name: 'row', baseline: 'disk', goalRatio: 1.5 }, times }]);
    assert.match(table, /40\.0 \(30\.0-50\.0\) .* disk: 20\.0 .* 2\.00x .* 1\.5x: MISSED/);
  });
});
