import assert from 'node:assert/strict';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';

const parse = (labels, clusters) =>
  parseConfig({ metrics: { labels }, clusters }, 'f', findLocations({ HOME: '/home/u' }));
const from = (header, values = ['a']) => ({ header, values });

describe('metrics.labels', () => {
  it('takes a header in any case', () => {
    assert.deepEqual(parse({ by: from('X-Author') }).metrics.labels, [{ name: 'by', ...from('x-author') }]);
  });

  it('refuses headers that hold credentials', () => {
    const known = [
      'Authorization',
      'proxy-authorization',
      'cookie',
      'x-buildbuddy-api-key',
      'x-engflow-auth-method',
    ];
    for (const header of known) assert.throws(() => parse({ a: from(header) }), /may hold a credential/);
    const clusters = { '': { url: 'grpc://127.0.0.1:1', forwardHeaders: ['X-Badge'] } };
    assert.throws(
      () => parse({ a: from('x-badge') }, clusters),
      /metrics.labels.a.header.*may hold a credential/,
    );
  });

  it('names the fault in a label', () => {
    const many = from('x', [...'abcdefghi']);
    assert.throws(() => parse({ status: from('x') }), /"status" is taken/);
    assert.throws(() => parse({ 'a-b': from('x') }), /not a label's name/);
    assert.throws(() => parse({ a: from('x-bin') }), /not a text header/);
    assert.throws(() => parse({ a: { header: 'x' } }), /must list the values/);
    assert.throws(() => parse({ a: from('x', ['\n']) }), /printable ASCII/);
    assert.throws(() => parse({ a: many, b: many, c: many }), /over 1000 combinations/);
  });
});
