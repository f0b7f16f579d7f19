import assert from 'node:assert/strict';
import { messageJson, resultJson } from '#clientd/reapi/message-json.js';
import { encode, pack, re } from '#clientd/reapi/messages.js';

describe('messages as JSON', () => {
  it('follows the mapping of proto3', () => {
    const action = encode(re.Action, {
      commandDigest: { hash: 'ab', sizeBytes: 2 ** 40 },
      timeout: { seconds: 3, nanos: 500_000_000 },
      salt: Buffer.from('salt'),
      doNotCache: false,
    });
    assert.deepEqual(JSON.parse(messageJson('Action', action)), {
      commandDigest: { hash: 'ab', sizeBytes: '1099511627776' },
      timeout: '3.500s',
      salt: 'c2FsdA==',
    });
    const command = messageJson('Command', encode(re.Command, { outputDirectoryFormat: 1 }));
    assert.deepEqual(JSON.parse(command), { outputDirectoryFormat: 'DIRECTORY_ONLY' });
  });

  it("keeps a worker's attachments, of known type or not", () => {
    const auxiliaryMetadata = [
      pack(re.Digest, { hash: 'ab' }),
      { type_url: 'x/y.Z', value: Buffer.from('?') },
    ];
    const result = {
      exitCode: -1,
      executionMetadata: { queuedTimestamp: { seconds: 60 }, auxiliaryMetadata },
    };
    assert.deepEqual(JSON.parse(resultJson(encode(re.ActionResult, result))), {
      exitCode: -1,
      executionMetadata: {
        queuedTimestamp: '1970-01-01T00:01:00Z',
        auxiliaryMetadata: [
          { '@type': auxiliaryMetadata[0].type_url, hash: 'ab' },
          { '@type': 'x/y.Z', value: 'Pw==' },
        ],
      },
    });
  });

  it('names the type that bad bytes are not', () => {
    assert.throws(() => messageJson('Command', Buffer.from([10, 99])), /not a valid .*Command/);
  });
});
