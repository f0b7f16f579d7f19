import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { SlotQueue } from '#clientd/execution/slot-queue.js';

describe('SlotQueue', () => {
  const { signal } = new AbortController();
  const claim = (invocation) => ({ invocation, priority: 0 });
  const forever = () => new Promise(() => {});

  it('gives a free slot to the invocation that holds the fewest', async () => {
    const queue = new SlotQueue(2);
    const order = [];
    const run = (name) => queue.run(claim(name[0]), signal, async () => order.push(name));
    void queue.run(claim('a'), signal, forever);
    await Promise.all(['b1', 'a1', 'b2', 'b3'].map(run));
    assert.deepEqual(order, ['b1', 'b2', 'b3', 'a1']);
  });

  it('is bounded, and has room again when a waiter leaves', async () => {
    const queue = new SlotQueue(1, 1);
    const leaving = new AbortController();
    void queue.run(claim('a'), signal, forever);
    const left = queue.run(claim('a'), leaving.signal, assert.fail);
    await assert.rejects(queue.run(claim('b'), signal, assert.fail), { code: Code.RESOURCE_EXHAUSTED });
    leaving.abort();
    await assert.rejects(left, { code: Code.CANCELLED });
    void queue.run(claim('b'), signal, forever);
    await setImmediate();
    assert.deepEqual([queue.running, queue.queued], [1, 1]);
  });
});
