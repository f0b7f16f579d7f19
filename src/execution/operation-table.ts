import { LRUCache } from 'lru-cache';
import { type Clock, MAX_TIMER_MS } from '../base/clock.js';
import { cancelled, invalidArgument, notFound, quote } from '../base/status-error.js';
import { routedOperationName } from '../cache/route-address.js';
import type { RouteOperations } from '../cache/route.js';
import type { Call } from '../reapi/call.js';
import { encode, longrunning, type protobuf, re } from '../reapi/messages.js';
import type { LocalOperation } from './local-operation.js';

const MAX_FINISHED = 1000;
const MAX_FINISHED_BYTES = 16 * 1024 * 1024;
const MAX_PAGE_OPERATIONS = 1000;
const MAX_PAGE_BYTES = 2 * 1024 * 1024;

/** The operations in flight and the latest that have finished, by name. None outlives the daemon. */
export class OperationTable {
  private readonly live = new Map<string, LocalOperation>();
  private readonly finished = new LRUCache<string, LocalOperation>({
    max: MAX_FINISHED,
    maxSize: MAX_FINISHED_BYTES,
    sizeCalculation: ({ response }) => 1 + encode(re.ExecuteResponse, response ?? {}).length,
  });

  constructor(private readonly clock: Clock) {}

  add(operation: LocalOperation): void {
    const { name } = operation;
    this.live.set(name, operation);
    operation.onDone(() => {
      if (this.live.delete(name)) this.finished.set(name, operation);
    });
  }

  of(routeKey: string): RouteOperations {
    const find = ({ name }: { name?: string | null }): LocalOperation =>
      this.find(routedOperationName(routeKey, name ?? ''));
    return {
      watch: (request, call) => find(request).watch(call.signal),
      get: async (request) => {
        const operation = find(request);
        operation.renewGrace();
        return new longrunning.Operation(operation.toMessage());
      },
      wait: async (request, call) => this.wait(find(request), request.timeout, call),
      list: async (request) => this.list(routeKey, request),
      cancel: async (request) => {
        find(request).fail(cancelled('the operation was cancelled'));
        return {};
      },
      // This does not cancel: those who are waiting still get their answer.
      delete: async (request) => {
        const { name } = find(request);
        this.live.delete(name);
        this.finished.delete(name);
        return {};
      },
    };
  }

  private find(name: string): LocalOperation {
    const operation = this.live.get(name) ?? this.finished.get(name);
    if (!operation) throw notFound(`operation ${quote(name)} is not known; execute the action again`);
    return operation;
  }

  private async wait(
    operation: LocalOperation,
    timeout: protobuf.IDuration | null | undefined,
    call: Call,
  ): Promise<longrunning.Operation> {
    const ended = new AbortController();
    const end = (): void => ended.abort();
    call.signal.throwIfAborted();
    call.signal.addEventListener('abort', end);
    if (timeout) {
      const timeoutMs = (timeout.seconds ?? 0) * 1000 + (timeout.nanos ?? 0) / 1e6;
      this.clock.sleep(Math.min(Math.max(timeoutMs, 0), MAX_TIMER_MS), ended.signal).then(end, () => {});
    }
    try {
      for await (const { done } of operation.watch(ended.signal)) if (done) break;
    } catch (error) {
      if (!ended.signal.aborted) throw error;
    } finally {
      call.signal.removeEventListener('abort', end);
      end();
    }
    return new longrunning.Operation(operation.toMessage());
  }

  /** In order of name, so that the last name of a page is the token for the next. */
  private list(
    routeKey: string,
    { filter, pageSize, pageToken }: longrunning.IListOperationsRequest,
  ): longrunning.ListOperationsResponse {
    if (filter) throw invalidArgument(`operations on this machine cannot be filtered by ${quote(filter)}`);
    if (pageSize && pageSize < 0) throw invalidArgument(`${pageSize} is not a page size`);
    const rest = [...this.live.values(), ...this.finished.values()]
      .filter((operation) => operation.routeKey === routeKey && operation.name > (pageToken ?? ''))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    const operations: longrunning.IOperation[] = [];
    let pageBytes = 0;
    for (const operation of rest.slice(0, Math.min(pageSize || Infinity, MAX_PAGE_OPERATIONS))) {
      const message = operation.toMessage();
      pageBytes += message.response?.value?.length ?? 0;
      if (pageBytes > MAX_PAGE_BYTES && operations.length > 0) break;
      operations.push(message);
    }
    const nextPageToken = operations.length < rest.length ? operations.at(-1)?.name : '';
    return new longrunning.ListOperationsResponse({ operations, nextPageToken });
  }
}
