import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { IN_HEADER_BYTES, Opcode } from '#clientd/fuse/kernel/protocol.js';
import { Request } from '#clientd/fuse/kernel/request.js';
import { Session } from '#clientd/fuse/kernel/session.js';
import { MountMeters } from '#clientd/vfs/mount-meters.js';

describe("the kernel's session", () => {
  it('lets go of a node that is found after its look-up was given up on', async () => {
    let find;
    const forgotten = [];
    const slowFs = {
      meters: new MountMeters(),
      revive() {},
      lookup: () => new Promise((resolve) => (find = resolve)),
      forget: (...args) => forgotten.push(args),
    };
    const replies = [];
    const session = new Session(slowFs, (reply) => replies.push(reply));
    const bytes = Buffer.concat([Buffer.alloc(IN_HEADER_BYTES), Buffer.from('name\0')]);
    bytes.writeUInt32LE(Opcode.LOOKUP, 4);
    session.handle(Object.assign(new Request(bytes), { length: bytes.length }));
    session.refuseAll();
    find({ id: 77 });
    await setImmediate();
    assert.deepEqual([replies.length, forgotten], [1, [[77, 1]]]);
  });
});
