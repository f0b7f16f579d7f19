import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { excerptOf } from '#clientd/insight/browse/excerpt.js';
import { selectRuns } from '#clientd/insight/browse/runs.js';
import { bucketsOf } from '#clientd/insight/browse/traffic-buckets.js';
import { Whereabouts } from '#clientd/insight/browse/whereabouts.js';
import { formatElapsed } from '#clientd/insight/quantities.js';
import { admin } from '#clientd/reapi/messages.js';
import { bazelrcWord, shellWord } from '#clientd/reapi/shell-word.js';
import { digestOf, noise } from '../fixtures/blobs.js';

function pagesOf(text, pageBytes) {
  const bytes = Buffer.from(text);
  const pages = [];
  for (let offset = 0; offset < bytes.length; offset += pageBytes) {
    pages.push(excerptOf(bytes.subarray(offset), offset, pageBytes).text);
  }
  return pages;
}

describe('excerpts of a blob', () => {
  it('join up to the whole text, wherever they are cut', () => {
    const text = fc.string({ unit: fc.constantFrom('a', 'é', '日', '🙂', ' ', ',', '\n'), maxLength: 200 });
    const property = fc.property(text, fc.integer({ min: 1, max: 50 }), (whole, pageBytes) => {
      assert.equal(pagesOf(whole, pageBytes).join(''), whole);
    });
    fc.assert(property, { seed: 1 });
  });

  it('mask a secret wherever they are cut, and through colours', () => {
    const key = '-----BEGIN PRIVATE KEY-----\nZZZZ\nZZZZ\n-----END PRIVATE KEY-----\n';
    const text = `one\nAPI_TOKEN\x1b[0m=\x1b[31mZZZZ\x1b[0m\n${key}--password ZZZZ\nlast\n`;
    for (let pageBytes = 1; pageBytes <= text.length; pageBytes++) {
      const shown = pagesOf(text, pageBytes).join('');
      assert.match(shown, /^one\nAPI_TOKEN=\[masked\]\n[^Z]*last\n$/, `pages of ${pageBytes} bytes`);
    }
  });

  it('show binary bytes as a short dump, unless that would show a secret', () => {
    const dump = excerptOf(noise(1, 10_000), 0, 10_000);
    assert.ok(dump.isBinary);
    assert.equal(dump.text.split('\n').length, 16);
    assert.equal(excerptOf(Buffer.from('\0\0\0TOKEN=abc\0'), 0, 100).text, '');
  });
});

describe('the runs of a build', () => {
  const runs = Array.from(
    { length: 100_000 },
    (_, index) =>
      new admin.ActionRun({
        target: `//pkg:T${index}`,
        outcome: admin.ActionRun.Outcome.HIT,
        failed: index === 70_000,
        endedAtMs: index % 1000 === 0 ? index : 1,
      }),
  );
  const select = (filter) => selectRuns(runs, { text: '', slowestFirst: false, ...filter });
  const firstTwo = (selection) => selection.runs.slice(0, 2).map(({ target }) => target);

  it('have failures first in either order', async () => {
    assert.deepEqual(firstTwo(await select()), ['//pkg:T70000', '//pkg:T0']);
    assert.deepEqual(firstTwo(await select({ slowestFirst: true })), ['//pkg:T70000', '//pkg:T99000']);
  });

  it('are filtered by text and by outcome', async () => {
    const selection = await select({ text: ':t7000', state: 'hit' });
    assert.deepEqual(firstTwo(selection), ['//pkg:T7000', '//pkg:T70001']);
    assert.deepEqual([selection.counts.hit, selection.counts.failed], [10, 1]);
  });
});

describe('figures and words for the page', () => {
  it('sum traffic into intervals that end now', () => {
    const samples = [5, 70, 75, 99].map((startMs) => ({ startMs, hits: 1 }));
    const buckets = bucketsOf(samples, 99, { bucketMs: 10, count: 3 });
    assert.deepEqual(
      buckets.map(({ startMs, hits }) => `${startMs}:${hits}`),
      ['70:2', '80:0', '90:1'],
    );
  });

  it('round a duration without reaching 60 seconds', () => {
    const texts = [12, 1500, 59_990, 61_000, 3_720_000].map(formatElapsed);
    assert.deepEqual(texts, ['12 ms', '1.5 s', '1 min 0 s', '1 min 1 s', '1 h 2 min']);
  });

  it('give no path or command for a damaged route, and do not fail', () => {
    const whereabouts = new Whereabouts({ find: () => undefined }, '/mount');
    const blob = { routeKey: '[nul', digest: digestOf('a') };
    assert.deepEqual(
      [whereabouts.path('file', blob), whereabouts.command(['cat'], blob)],
      [undefined, undefined],
    );
  });

  it('reach a shell unchanged', () => {
    const unit = fc.constantFrom(...'a=\'"$`\\ *~#!;&|<>(){}[]\n-é');
    const words = fc.sample(fc.string({ unit }), { seed: 1, numRuns: 300 });
    for (const quote of [shellWord, bazelrcWord]) {
      const printed = execFileSync('sh', ['-c', `printf '%s\\0' ${words.map(quote).join(' ')}`]);
      assert.deepEqual(printed.toString().split('\0').slice(0, -1), words);
    }
  });
});
