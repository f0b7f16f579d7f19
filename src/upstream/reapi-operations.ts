import { MAX_TIMER_MS } from '../base/clock.js';
import { Code, hasCode, unavailable } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { longrunning, protobuf } from '../reapi/messages.js';
import { Execution, Operations } from '../reapi/methods.js';
import type { GrpcChannel } from './grpc-channel.js';
import type { UpstreamOperations } from './upstream.js';

type OperationName = string | null | undefined;

/** A cluster's Operations service. Many have only WaitExecution, which can stand in for Get and Wait. */
export class ReapiOperations implements UpstreamOperations {
  constructor(private readonly channel: GrpcChannel) {}

  async get(request: longrunning.IGetOperationRequest, call: Call): Promise<longrunning.Operation> {
    try {
      return await this.channel.unary(Operations.getOperation, request, call);
    } catch (error) {
      if (!hasCode(error, Code.UNIMPLEMENTED)) throw error;
    }
    for await (const operation of this.watch(request.name, call)) return operation;
    throw unavailable(`${this.channel.name}: WaitExecution ended without an operation`);
  }

  async wait(request: longrunning.IWaitOperationRequest, call: Call): Promise<longrunning.Operation> {
    let answer: longrunning.Operation | undefined;
    try {
      // As a watch, since the answer may take as long as the action.
      for await (answer of this.channel.receive('watch', Operations.waitOperation, request, call));
    } catch (error) {
      if (!hasCode(error, Code.UNIMPLEMENTED)) throw error;
    }
    return answer ?? this.waitByWatching(request.name, timeoutMsOf(request.timeout), call);
  }

  list(request: longrunning.IListOperationsRequest, call: Call): Promise<longrunning.ListOperationsResponse> {
    return this.channel.unary(Operations.listOperations, request, call);
  }

  cancel(request: longrunning.ICancelOperationRequest, call: Call): Promise<protobuf.IEmpty> {
    return this.channel.unary(Operations.cancelOperation, request, call);
  }

  delete(request: longrunning.IDeleteOperationRequest, call: Call): Promise<protobuf.IEmpty> {
    return this.channel.unary(Operations.deleteOperation, request, call);
  }

  /** The operation once it is done, or as it stands after `timeoutMs`. */
  private async waitByWatching(
    name: OperationName,
    timeoutMs: number,
    call: Call,
  ): Promise<longrunning.Operation> {
    const expiry = new AbortController();
    const timer = setTimeout(() => expiry.abort(), timeoutMs);
    const signal = AbortSignal.any([call.signal, expiry.signal]);
    let latest: longrunning.Operation | undefined;
    try {
      for await (latest of this.watch(name, { ...call, signal })) if (latest.done) break;
    } catch (error) {
      if (!expiry.signal.aborted) throw error;
    } finally {
      clearTimeout(timer);
    }
    // buildbox-casd reports nothing before the end.
    return latest ?? this.get({ name }, call);
  }

  private watch(name: OperationName, call: Call): AsyncIterable<longrunning.Operation> {
    return this.channel.receive('watch', Execution.waitExecution, { name }, call);
  }
}

function timeoutMsOf(timeout: protobuf.IDuration | null | undefined): number {
  if (!timeout) return MAX_TIMER_MS;
  const timeoutMs = (timeout.seconds ?? 0) * 1000 + (timeout.nanos ?? 0) / 1e6;
  return Math.min(MAX_TIMER_MS, Math.max(0, timeoutMs));
}
