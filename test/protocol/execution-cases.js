import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { encode, re, rpc, unpack } from '#clientd/reapi/messages.js';
import { Capabilities, Execution, Operations } from '#clientd/reapi/methods.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { assertBytes, eventually, rejectsWith } from './target.js';

export function executionCases(target) {
  /** Uploads an action whose input `in` is new, and gives its request. */
  async function prepare(script, { input = target.fresh(100), uploadInput = true } = {}) {
    const { root, blobs } = encodeFolder({ in: input });
    for (const bytes of blobs) if (uploadInput || !bytes.equals(input)) await target.put(bytes);
    const command = await target.put(
      encode(re.Command, { arguments: ['/bin/sh', '-c', script], outputPaths: ['out'] }),
    );
    const action = await target.put(
      encode(re.Action, { commandDigest: command.toMessage(), inputRootDigest: root.toMessage() }),
    );
    return { instanceName: target.instance, actionDigest: action.toMessage() };
  }

  function responseOf(operation) {
    assert.equal(operation.done, true);
    assert.ok(!operation.error, 'a failure belongs in the ExecuteResponse');
    return unpack(re.ExecuteResponse, operation.response);
  }
  const execute = async (request) => responseOf((await target.collect(Execution.execute, request)).at(-1));
  const read = ({ hash, sizeBytes }) => target.read(`${hash}/${sizeBytes}`);

  /** Starts an action that runs until `use` is done with the name of its operation. */
  async function whileRunning(use) {
    const stream = target.client.serverStream(Execution.execute, await prepare('/bin/sleep 15'));
    const { name } = (await stream.next()).value;
    try {
      await use(name, stream);
    } finally {
      // A runner that outlives buildbox-casd holds up its stop. `use` may have cancelled it already.
      await target.client.unary(Operations.cancelOperation, { name }).catch(() => {});
      await stream.return();
    }
  }

  describe('Execution', () => {
    it('is announced', async () => {
      const { executionCapabilities } = await target.unary(Capabilities.getCapabilities);
      assert.equal(executionCapabilities.execEnabled, true);
      assert.equal(executionCapabilities.digestFunction, re.DigestFunction.Value.SHA256);
    });

    it('runs an action, whose result is then cached', async () => {
      const input = target.fresh(100_000);
      const request = await prepare('/bin/cat in in >out', { input });
      const { result, cachedResult } = await execute(request);
      assert.equal(cachedResult, false);
      assertBytes(await read(result.outputFiles[0].digest), Buffer.concat([input, input]));
      assert.equal((await execute(request)).cachedResult, true);
    });

    it("gives a failed action's exit code and stderr", async () => {
      const { result } = await execute(await prepare('echo broken >&2; exit 3'));
      assert.equal(result.exitCode, 3);
      assert.equal(String(await read(result.stderrDigest)), 'broken\n');
    });

    it('reports a missing input as the server does, and runs once it is there', async () => {
      const input = target.fresh(100);
      const request = await prepare('/bin/cat in >out', { input, uploadInput: false });
      const failureFrom = async (client, instanceName) => {
        const { code, details } = await client.collect(Execution.execute, { ...request, instanceName }).then(
          (operations) => responseOf(operations.at(-1)).status,
          (error) => error,
        );
        return { code, details: encode(rpc.Status, { details }) };
      };
      const expected = await failureFrom(target.origin, '');
      assert.notEqual(expected.code, Code.OK);
      assert.deepEqual(await failureFrom(target.client, target.instance), expected);
      await target.put(input);
      assert.equal((await execute(request)).result.outputFiles[0].digest.hash, digestOf(input).hash);
    });

    it('finds a running operation by its name alone, and cancels it', async () => {
      await whileRunning(async (name, stream) => {
        const operation = await target.client.unary(Operations.getOperation, { name });
        assert.deepEqual([operation.name, operation.done], [name, false]);
        await target.client.unary(Operations.cancelOperation, { name });
        const codeAtEnd = async () => {
          let last;
          for await (last of stream) assert.equal(last.name, name);
          return last.error?.code ?? responseOf(last).status?.code;
        };
        assert.equal(await codeAtEnd().catch((error) => error.code), Code.CANCELLED);
      });
    });

    it('supplies WaitOperation, which the server lacks', async () => {
      await whileRunning(async (name) => {
        const timeout = { nanos: 100_000_000 };
        const operation = await target.client.unary(Operations.waitOperation, { name, timeout });
        assert.deepEqual([operation.name, operation.done], [name, false]);
      });
    });

    it("passes on the server's refusal of ListOperations and DeleteOperation", async () => {
      await whileRunning(async (name) => {
        const calls = [
          [Operations.listOperations, { name: target.instance }],
          [Operations.deleteOperation, { name }],
        ];
        for (const [method, request] of calls) {
          await rejectsWith(target.client.unary(method, request), 'UNIMPLEMENTED', /team\/farm/);
        }
      });
    });

    it('lets a client wait for an operation across a restart of the daemon', async () => {
      const stream = target.client.serverStream(
        Execution.execute,
        await prepare('/bin/sleep 6; echo late >out'),
      );
      const { name } = (await stream.next()).value;
      await target.daemon.restart();
      await stream.return();
      await eventually(() => target.unary(Capabilities.getCapabilities));
      const operations = await target.client.collect(Execution.waitExecution, { name });
      assert.deepEqual(new Set(operations.map((operation) => operation.name)), new Set([name]));
      assert.equal(String(await read(responseOf(operations.at(-1)).result.outputFiles[0].digest)), 'late\n');
    });

    it('tells a client to execute again when the operation is unknown', async () => {
      await rejectsWith(target.client.collect(Execution.waitExecution, { name: 'unknown' }), 'NOT_FOUND');
    });
  });
}
