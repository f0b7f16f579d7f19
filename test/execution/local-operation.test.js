import assert from 'node:assert/strict';
import { LocalOperation } from '#clientd/execution/local-operation.js';
import { digestOf } from '../fixtures/blobs.js';

describe('LocalOperation', () => {
  it('keeps no more bytes than its response has', () => {
    const operation = new LocalOperation('local', digestOf('action'));
    const stdoutRaw = Buffer.alloc(1024 * 1024, 'x').subarray(0, 3);
    operation.finish({ result: { exitCode: 2, stdoutRaw } });
    const { result } = operation.response;
    assert.deepEqual([result.exitCode, String(result.stdoutRaw)], [2, 'xxx']);
    assert.ok(result.stdoutRaw.buffer.byteLength < 16);
  });
});
