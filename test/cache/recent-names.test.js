import assert from 'node:assert/strict';
import { RecentNames } from '#clientd/cache/recent-names.js';

describe('RecentNames', () => {
  it('drops the least recently used, and moves no other', () => {
    const names = new RecentNames(3, () => 1000);
    const times = [...'abcad'].map((name) => names.use(name, () => name) && names.changedAtMs);
    assert.deepEqual(
      names.list().map(({ value, position }) => value + position),
      ['a0', 'c2', 'd3'],
    );
    assert.deepEqual(times, [1000, 1001, 1002, 1002, 1003]);
  });
});
