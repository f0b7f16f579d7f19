import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Code, notFound } from '#clientd/base/status-error.js';
import {
  decode,
  encode,
  fromStatusMessage,
  holds,
  pack,
  re,
  rpc,
  toStatusMessage,
  unpack,
} from '#clientd/reapi/messages.js';
import { SETTINGS, damaged, refusal, unlessRefused } from './arbitraries.js';

/** Field 1000, holding "hi". */
const UNKNOWN_FIELD = Buffer.from('c23e026869', 'hex');

describe('messages', () => {
  it('keeps unknown fields, in nested messages too', () => {
    const file = Buffer.concat([encode(re.OutputFile, { path: 'a' }), UNKNOWN_FIELD]);
    const result = Buffer.concat([Buffer.of(0x12, file.length), file, UNKNOWN_FIELD]);
    assert.deepEqual(encode(re.ActionResult, decode(re.ActionResult, result)), result);
  });

  it('gives 64-bit integers as numbers, with their sign', () => {
    const property = fc.property(fc.maxSafeInteger(), (sizeBytes) => {
      assert.equal(decode(re.Digest, encode(re.Digest, { sizeBytes })).sizeBytes, sizeBytes);
    });
    fc.assert(property, SETTINGS);
  });

  it('names the type that did not decode, and refuses a string that is cut short', () => {
    const cut = encode(re.Digest, { hash: 'abcdef' }).subarray(0, 5);
    assert.throws(() => decode(re.Digest, cut), refusal(/not a valid build\.bazel.*\.Digest message/));
  });

  it('refuses damaged bytes, or gives a message that encodes again', () => {
    const file = { path: 'a/b', digest: { hash: 'ab', sizeBytes: 3 }, isExecutable: true };
    const bytes = encode(re.ActionResult, {
      outputFiles: [file],
      exitCode: 1,
      stdoutRaw: Buffer.from('out'),
    });
    const property = fc.property(damaged(bytes), (bytes) => {
      const message = unlessRefused(() => decode(re.ActionResult, bytes));
      if (!message) return;
      const again = encode(re.ActionResult, message);
      assert.deepEqual(encode(re.ActionResult, decode(re.ActionResult, again)), again);
    });
    fc.assert(property, SETTINGS);
  });

  it('unpacks an Any of the right type only, whatever its host', () => {
    const any = pack(re.Digest, { hash: 'ab' });
    assert.equal(any.type_url, 'type.googleapis.com/build.bazel.remote.execution.v2.Digest');
    assert.equal(unpack(re.Digest, any).hash, 'ab');
    assert.ok(holds(re.Digest, { type_url: 'example.com/build.bazel.remote.execution.v2.Digest' }));
    assert.throws(() => unpack(re.Action, any), refusal(/expected a .*Action, but got ".*Digest"/));
    assert.throws(() => unpack(re.Action, null), refusal(/got nothing/));
  });

  it('carries an error through a Status', () => {
    const sent = notFound('gone', { details: [pack(re.Digest, { hash: 'ab' })] });
    const error = fromStatusMessage(decode(rpc.Status, encode(rpc.Status, toStatusMessage(sent))));
    assert.deepEqual([error.code, error.message], [Code.NOT_FOUND, 'gone']);
    assert.equal(unpack(re.Digest, error.details[0]).hash, 'ab');
    assert.equal(fromStatusMessage({ code: 0 }), undefined);
    assert.equal(fromStatusMessage({ code: 99 }).code, Code.UNKNOWN);
  });
});
