import { Code } from '#clientd/base/status-error.js';
import { History } from '#clientd/reapi/history-methods.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache, Execution } from '#clientd/reapi/methods.js';
import { REQUEST_METADATA } from '#clientd/reapi/request-metadata.js';

/** Makes the calls of one invocation of a build tool. */
export class Invocation {
  constructor(client, id, instance = '') {
    this.client = client;
    this.id = id;
    this.instance = instance;
  }

  options(targetId = '') {
    const toolDetails = { toolName: 'bazel', toolVersion: '9.0.0' };
    const fields = { toolDetails, toolInvocationId: this.id, targetId, actionMnemonic: 'Genrule' };
    return { instance: this.instance, headers: { [REQUEST_METADATA]: encode(re.RequestMetadata, fields) } };
  }

  #request(action) {
    return { instanceName: this.instance, actionDigest: action.toMessage() };
  }

  async lookUp(action, target) {
    try {
      return await this.client.unary(
        ActionCache.getActionResult,
        this.#request(action),
        this.options(target),
      );
    } catch (error) {
      if (error.code !== Code.NOT_FOUND) throw error;
      return undefined;
    }
  }

  update(action, actionResult, target) {
    const request = { ...this.#request(action), actionResult };
    return this.client.unary(ActionCache.updateActionResult, request, this.options(target));
  }

  execute(action, target) {
    return this.client.collect(Execution.execute, this.#request(action), this.options(target));
  }

  recorded() {
    return this.client.unary(History.getBuild, { build: this.id });
  }
}
