import assert from 'node:assert/strict';
import { createLog } from '#clientd/base/log.js';
import { StopOrder } from '#clientd/daemon/stop-order.js';

describe('StopOrder', () => {
  it('stops each part once, last first, even past a failure', async () => {
    const stopped = [];
    const order = new StopOrder(createLog('silent'));
    order.add('a', () => stopped.push('a'));
    order.add('b', () => Promise.reject(new Error('stuck')));
    order.add('c', async () => stopped.push('c'));
    await assert.rejects(order.stop(), { message: 'stopping b: stuck' });
    await assert.rejects(order.stop(), { message: 'stopping b: stuck' });
    assert.deepEqual(stopped, ['c', 'a']);
  });
});
