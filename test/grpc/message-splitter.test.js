import assert from 'node:assert/strict';
import fc from 'fast-check';
import { MessageSplitter } from '#clientd/grpc/message-splitter.js';
import { grpcMessage } from './frames.js';

describe('MessageSplitter', () => {
  it('finds the same messages wherever the stream is cut', () => {
    const messages = fc.array(fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes)));
    const chunkSizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
    const holds = (sent, sizes) => {
      const stream = Buffer.concat(sent.map((message) => grpcMessage(message)));
      const splitter = new MessageSplitter();
      const found = [];
      for (let at = 0, index = 0; at < stream.length; index++) {
        const chunk = stream.subarray(at, (at += sizes[index % sizes.length]));
        found.push(...splitter.split(chunk).map(({ bytes }) => bytes));
      }
      assert.deepEqual(found, sent);
      assert.equal(splitter.isInsideMessage, false);
    };
    fc.assert(fc.property(messages, chunkSizes, holds), { seed: 1, numRuns: 500 });
  });
});
