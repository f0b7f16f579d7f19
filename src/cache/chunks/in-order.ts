import type { Call } from '../../reapi/call.js';

/** At the usual average, about 5 MiB on the way: enough for 1 Gbit/s at 40 ms. */
const CHUNKS_IN_FLIGHT = 8;

/** Works on a few chunks at once, and yields the outcomes in order. Leaving early cancels the rest and waits for them. */
export async function* inOrder<Item, Outcome>(
  items: Iterable<Item>,
  work: (item: Item, call: Call) => Promise<Outcome>,
  call: Call,
): AsyncIterable<Outcome> {
  const left = new AbortController();
  const running: Promise<Outcome>[] = [];
  try {
    for (const item of items) {
      call.signal.throwIfAborted();
      const outcome = work(item, { ...call, signal: AbortSignal.any([call.signal, left.signal]) });
      // Its failure is thrown in its turn.
      outcome.catch(() => {});
      if (running.push(outcome) === CHUNKS_IN_FLIGHT) yield await (running.shift() as Promise<Outcome>);
    }
    for (let next = running.shift(); next; next = running.shift()) yield await next;
  } finally {
    left.abort();
    await Promise.allSettled(running);
  }
}
