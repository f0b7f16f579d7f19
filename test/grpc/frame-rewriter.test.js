import assert from 'node:assert/strict';
import fc from 'fast-check';
import { FrameRewriter } from '#clientd/grpc/frame-rewriter.js';
import { PREFACE, Type, frame, headerFrames, integer, literal, split } from './frames.js';

const SETTINGS = { seed: 7541, numRuns: 400 };
const LEGAL = Buffer.from(
  "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._~!$&'()*+,;=:@[]%",
);

const legalised = (value) => Buffer.from(value).map((byte) => (LEGAL.includes(byte) ? byte : 0x21));
const unchanged = (bytes) => ({ sent: bytes, expected: bytes });
const joined = (parts, side) => Buffer.concat(parts.map((part) => part[side]));

function rewritten(bytes, cuts = []) {
  const copy = Buffer.from(bytes);
  const rewriter = new FrameRewriter();
  for (const chunk of split(copy, cuts)) rewriter.rewrite(chunk);
  return copy;
}

const cuts = (maxLength) => fc.array(fc.nat(), { maxLength });
const bytes = fc.uint8Array({ maxLength: 300, size: 'max' });
const indexing = fc.constantFrom('incremental', 'without', 'never');
const otherName = fc.oneof(
  fc.integer({ min: 2, max: 500 }),
  fc.constantFrom(':path', ':authoritx', 'xauthority', ':authority2', ''),
);

const field = fc.oneof(
  fc.tuple(fc.constantFrom(1, ':authority'), bytes, indexing).map(([name, value, indexing]) => ({
    sent: literal(name, value, { indexing }),
    expected: literal(name, legalised(value), { indexing }),
  })),
  fc
    .tuple(otherName, bytes, indexing)
    .map(([name, value, indexing]) => unchanged(literal(name, value, { indexing }))),
  bytes.map((value) => unchanged(literal(1, value, { isHuffman: true }))),
  fc.integer({ min: 1, max: 500 }).map((index) => unchanged(integer(0x80, 7, index))),
  fc.nat(70_000).map((tableSize) => unchanged(integer(0x20, 5, tableSize))),
);

const layout = fc.record({
  cuts: cuts(3),
  padding: fc.option(fc.nat(255), { freq: 2 }),
  hasPriority: fc.boolean(),
});
const headers = fc.tuple(fc.array(field), layout).map(([fields, layout]) => ({
  sent: headerFrames(1, joined(fields, 'sent'), layout),
  expected: headerFrames(1, joined(fields, 'expected'), layout),
}));

const decoy = headerFrames(1, literal(1, '/looks/like/headers'));
const otherFrame = fc
  .tuple(fc.constantFrom(0, 2, 3, 4, 6, 7, 8, 200), fc.nat(255), fc.oneof(bytes, fc.constant(decoy)))
  .map(([type, flags, payload]) => unchanged(frame(type, flags, 1, payload)));

describe('FrameRewriter', () => {
  it("rewrites Bazel's authority when it arrives a byte at a time", () => {
    const connection = (authority) =>
      Buffer.concat([PREFACE, headerFrames(3, literal(1, authority), { hasPriority: true })]);
    const sent = connection('/home/a b/grpc');
    assert.deepEqual(rewritten(sent, [...sent.keys()]), connection('!home!a!b!grpc'));
  });

  it('changes the illegal bytes of :authority and no other, however frames and chunks are cut', () => {
    const property = fc.property(fc.array(fc.oneof(headers, otherFrame)), cuts(40), (frames, cuts) => {
      const parts = [unchanged(PREFACE), ...frames];
      assert.deepEqual(rewritten(joined(parts, 'sent'), cuts), joined(parts, 'expected'));
    });
    fc.assert(property, SETTINGS);
  });

  it('keeps its place after malformed header frames, and leaves their framing alone', () => {
    const garbage = fc.tuple(fc.constantFrom(Type.HEADERS, Type.CONTINUATION), fc.nat(255), fc.uint8Array());
    const property = fc.property(fc.array(garbage), headers, cuts(20), (garbage, good, cuts) => {
      const frames = garbage.map(([type, flags, payload]) => frame(type, flags, 1, payload));
      const result = rewritten(Buffer.concat([PREFACE, ...frames, good.sent]), cuts);
      let at = PREFACE.length;
      for (const sent of frames) {
        assert.deepEqual(result.subarray(at, at + 9), sent.subarray(0, 9));
        at += sent.length;
      }
      assert.deepEqual(result.subarray(at), good.expected);
    });
    fc.assert(property, SETTINGS);
  });

  it('treats any bytes alike wherever they are cut', () => {
    const noise = fc.array(fc.oneof(fc.constantFrom(0, 0, 1, 9), fc.nat(255)), {
      maxLength: 400,
      size: 'max',
    });
    const property = fc.property(noise, cuts(20), (noise, cuts) => {
      const sent = Buffer.concat([PREFACE, Buffer.of(0, 0, 200, Type.HEADERS), Buffer.from(noise)]);
      assert.deepEqual(rewritten(sent, cuts), rewritten(sent));
    });
    fc.assert(property, SETTINGS);
  });
});
