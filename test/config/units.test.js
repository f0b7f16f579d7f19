import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { parseDuration, parseSize } from '#clientd/config/units.js';

describe('parseSize', () => {
  it('reads binary and decimal units', () => {
    const sizes = {
      4096: 4096,
      '7 B': 7,
      '1.5KiB': 1536,
      '20G': 20 * 2 ** 30,
      '20 gb': 20e9,
      '2TiB': 2 ** 41,
    };
    for (const [text, sizeBytes] of Object.entries(sizes)) assert.equal(parseSize(text), sizeBytes, text);
  });

  it('refuses what is not a size', () => {
    for (const text of ['', 'GiB', '-1G', '1e9', '20 gigs', '1,5G', '1G 1M', '5iB', '9999999999T']) {
      assert.throws(() => parseSize(text), { code: Code.INVALID_ARGUMENT }, text);
    }
  });
});

describe('parseDuration', () => {
  it('reads each unit', () => {
    const durations = { 0: 0, '250ms': 250, '1.5s': 1500, '5m': 300_000, '5 min': 300_000, '1d': 86_400_000 };
    for (const [text, durationMs] of Object.entries(durations))
      assert.equal(parseDuration(text), durationMs, text);
  });

  it('adds up its terms', () => {
    const adds = (h, m, s) => parseDuration(`${h}h${m}m ${s}s`) === ((h * 60 + m) * 60 + s) * 1000;
    fc.assert(fc.property(fc.nat(99), fc.nat(999), fc.nat(999), adds), { seed: 1 });
  });

  it('refuses a missing or unknown unit, and more than a timer can wait', () => {
    for (const text of ['', '5', 'm', '-5m', '1h30', '5 fortnights', '25d']) {
      assert.throws(() => parseDuration(text), { code: Code.INVALID_ARGUMENT }, text);
    }
  });
});
