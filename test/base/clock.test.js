import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { systemClock, untilAborted } from '#clientd/base/clock.js';
import { Code, unavailable } from '#clientd/base/status-error.js';

describe('systemClock', () => {
  it('stops sleeping when the signal aborts', async () => {
    const controller = new AbortController();
    const sleeping = systemClock.sleep(3_600_000, controller.signal);
    controller.abort();
    await assert.rejects(sleeping, { name: 'AbortError' });
  });
});

describe('untilAborted', () => {
  it("gives the work's outcome and leaves no listener", async () => {
    const { signal } = new AbortController();
    assert.equal(await untilAborted(Promise.resolve(7), signal), 7);
    await assert.rejects(untilAborted(Promise.reject(new Error('no')), signal), /no/);
    await setImmediate();
    assert.deepEqual(getEventListeners(signal, 'abort'), []);
  });

  it('ends one wait with its reason, while another gets the result', async () => {
    const work = setImmediate('done');
    const controller = new AbortController();
    const leaving = untilAborted(work, controller.signal);
    const staying = untilAborted(work, new AbortController().signal);
    controller.abort(unavailable('stopping'));
    await assert.rejects(leaving, { code: Code.UNAVAILABLE });
    assert.equal(await staying, 'done');
  });

  it('prefers an earlier abort to finished work', async () => {
    await assert.rejects(untilAborted(Promise.resolve(), AbortSignal.abort()), { code: Code.CANCELLED });
  });
});
