import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import {
  Code,
  StatusError,
  codeName,
  errnoOf,
  hasCode,
  notFound,
  quote,
  toCode,
} from '#clientd/base/status-error.js';

const failureOf = (promise) => promise.then(assert.fail, StatusError.from);

describe('StatusError', () => {
  it("has gRPC's codes and names", () => {
    for (let code = 0; code <= 16; code++) {
      assert.equal(codeName(toCode(code)), status[code]);
      assert.equal(Code[status[code]], code);
    }
    for (const other of [-1, 17, 1.5, NaN]) assert.equal(toCode(other), Code.UNKNOWN);
  });

  it('takes a full disk for exhaustion, and any other errno for an internal failure', async () => {
    const full = StatusError.from(Object.assign(new Error('full'), { code: 'ENOSPC' }));
    assert.deepEqual([full.code, errnoOf(full)], [Code.RESOURCE_EXHAUSTED, 'ENOSPC']);
    const other = await failureOf(writeFile(import.meta.dirname, ''));
    assert.deepEqual([other.code, errnoOf(other)], [Code.INTERNAL, 'EISDIR']);
    assert.equal(errnoOf(Object.assign(new Error(), { code: 'ERR_INVALID_ARG_TYPE' })), undefined);
  });

  it("finds the reason inside Node's AbortError", async () => {
    const aborted = (signal) => failureOf(setTimeout(60_000, undefined, { signal }));
    const reason = notFound('gone');
    assert.equal(await aborted(AbortSignal.abort(reason)), reason);
    assert.equal((await aborted(AbortSignal.abort())).code, Code.CANCELLED);
    assert.equal((await aborted(AbortSignal.timeout(1))).code, Code.DEADLINE_EXCEEDED);
  });

  it('classifies a thrown value that is no error', () => {
    assert.ok(hasCode(StatusError.from('odd'), Code.INTERNAL));
    assert.equal(hasCode({ code: Code.INTERNAL }, Code.INTERNAL), false);
  });

  it('adds the activity and keeps the rest', () => {
    const details = [{ type_url: 't' }];
    const error = notFound('gone', { details, errno: 'ENOENT' }).during('reading');
    assert.deepEqual(
      [error.message, error.code, error.errno, error.details],
      ['reading: gone', Code.NOT_FOUND, 'ENOENT', details],
    );
  });

  it('calls transient only what a retry can cure', () => {
    const transient = Object.keys(Code).filter((name) => new StatusError(Code[name], '').isTransient);
    assert.deepEqual(transient, ['UNKNOWN', 'DEADLINE_EXCEEDED', 'ABORTED', 'INTERNAL', 'UNAVAILABLE']);
  });

  it('quotes foreign text short and on one line', () => {
    assert.equal(quote('a\n"b'), '"a\\n\\"b"');
    assert.equal(quote('x'.repeat(5000)), `"${'x'.repeat(300)}…"`);
  });
});
