import {
  Code,
  failedPrecondition,
  hasCode,
  internal,
  invalidArgument,
  permissionDenied,
  quote,
  unimplemented,
} from '../base/status-error.js';
import { isObjectEndpoint } from '../config/object-endpoint.js';
import type { Call } from '../reapi/call.js';
import type { buildEvents, bytestream, logstream, protobuf } from '../reapi/messages.js';
import { ByteStream, type Method } from '../reapi/methods.js';
import { LogStreamService, PublishBuildEvent } from '../reapi/relayed-methods.js';
import type { GrpcChannel } from '../upstream/grpc-channel.js';
import type { GrpcCluster } from '../upstream/open-cluster.js';
import { clusterName } from '../upstream/upstream.js';
import type { OpenClusters } from './open-clusters.js';
import { type RouteAddress, parseStreamName, routeKey, routedStreamName } from './route-address.js';

export interface RelayedCall extends Call {
  /** See `Routes.resolve`. */
  readonly authority: string | undefined;
}

interface Destination {
  readonly channel: GrpcChannel;
  /** The name as the cluster knows it. */
  readonly name: string;
}

type EventRequest = buildEvents.PublishBuildToolEventStreamRequest;

/** The form that the LogStream specification gives its names, unless it is also a blob's. */
const LOG_STREAM_NAME = /^(?:(.*?)\/)?(logstreams\/.+)$/is;
const BLOB_NAME = /(^|\/)(compressed-)?blobs\//;

/** Hands Remote Asset, LogStream and build event calls to a cluster. Only the names in them change. */
export class Relay {
  constructor(private readonly clusters: OpenClusters) {}

  async asset<Fields, Request extends Fields & { instanceName: string }, Response>(
    method: Method<Fields, Request, never, Response>,
    request: Request,
    call: RelayedCall,
  ): Promise<Response> {
    const address = this.clusters.routing.lookUp(request.instanceName, call.authority);
    const cluster = this.clusterAt(address, 'Remote Asset');
    if (cluster.config.readOnly && method.path.includes('.Push/')) {
      throw permissionDenied(`${clusterName(cluster.config)} is readOnly, so nothing is pushed to it`);
    }
    request.instanceName = address.instance;
    // As a stream, which has no time limit of ours: a fetch takes as long as its download.
    return only(cluster.relay.receive('watch', method, request, call));
  }

  async createLogStream(
    request: logstream.CreateLogStreamRequest,
    call: RelayedCall,
  ): Promise<logstream.ILogStream> {
    const { parent } = request;
    const address = this.clusters.routing.lookUp(parent, call.authority);
    request.parent = address.instance;
    const { relay } = this.clusterAt(address, 'LogStream');
    const stream = await relay.unary(LogStreamService.createLogStream, request, call);
    const routed = (name: string): string => {
      const [, upstreamParent = '', rest] = LOG_STREAM_NAME.exec(name) ?? [];
      const keepsForm = rest !== undefined && upstreamParent === address.instance && !BLOB_NAME.test(name);
      return keepsForm ? join(parent, rest) : name && routedStreamName(routeKey(address), name);
    };
    stream.name = routed(stream.name);
    stream.writeResourceName = routed(stream.writeResourceName);
    return stream;
  }

  /** Whether a ByteStream resource name is that of a log, and not a blob's. */
  isLogStream(name: string): boolean {
    return parseStreamName(name) !== undefined || (!BLOB_NAME.test(name) && LOG_STREAM_NAME.test(name));
  }

  readLog(request: bytestream.ReadRequest, call: RelayedCall): AsyncIterable<bytestream.IReadResponse> {
    const { channel, name } = this.logAt(request.resourceName, call);
    request.resourceName = name;
    return channel.receive('watch', ByteStream.read, request, call);
  }

  async writeLog(
    first: bytestream.WriteRequest,
    rest: AsyncIterable<bytestream.WriteRequest>,
    call: RelayedCall,
  ): Promise<bytestream.IWriteResponse> {
    const ownName = first.resourceName;
    const { channel, name } = this.logAt(ownName, call);
    const requests = renamed(first, rest, (request) => {
      if (request.resourceName === ownName) request.resourceName = name;
      else if (request.resourceName !== '') throw invalidArgument('the write changed its resource name');
    });
    // A log can be silent for as long as its action, so it must not take an upload's place or time limit.
    return only(channel.bidiStream(ByteStream.write, requests, call));
  }

  queryLog(
    request: bytestream.QueryWriteStatusRequest,
    call: RelayedCall,
  ): Promise<bytestream.IQueryWriteStatusResponse> {
    const { channel, name } = this.logAt(request.resourceName, call);
    request.resourceName = name;
    return channel.unary(ByteStream.queryWriteStatus, request, call);
  }

  publishLifecycleEvent(
    request: buildEvents.PublishLifecycleEventRequest,
    call: Call,
  ): Promise<protobuf.IEmpty> {
    const { channel, name } = this.eventServiceFor(request.projectId);
    request.projectId = name;
    return channel.unary(PublishBuildEvent.publishLifecycleEvent, request, call);
  }

  /** Nothing is buffered or acknowledged here: the client keeps each event until the service has it. */
  async *publishEvents(
    requests: AsyncIterableIterator<EventRequest>,
    call: Call,
  ): AsyncIterable<buildEvents.IPublishBuildToolEventStreamResponse> {
    const first = await requests.next();
    if (first.done) return;
    const ownName = first.value.projectId;
    const { channel, name } = this.eventServiceFor(ownName);
    const events = renamed(first.value, requests, (request) => {
      if (request.projectId === ownName) request.projectId = name;
    });
    yield* channel.bidiStream(PublishBuildEvent.publishBuildToolEventStream, events, call);
  }

  private clusterAt({ cluster: prefix, instance }: RouteAddress, service: string): GrpcCluster {
    if (prefix === undefined) {
      throw unimplemented(
        `${service} needs a cluster, and the instance ${quote(instance)} stays on this machine`,
      );
    }
    const cluster = this.clusters.byPrefix.get(prefix);
    if (!cluster) throw failedPrecondition(`cluster ${quote(prefix)} is no longer configured`);
    if (isObjectEndpoint(cluster.config.endpoint)) {
      throw unimplemented(`${service} needs a gRPC cluster, and ${cluster.config.url} only stores objects`);
    }
    const { outage } = cluster.reachability;
    if (outage) throw outage.error;
    return cluster;
  }

  private logAt(name: string, call: RelayedCall): Destination {
    const routed = parseStreamName(name);
    if (routed)
      return { channel: this.clusterAt(routed.address, 'LogStream').relay, name: routed.upstreamName };
    const [, parent = '', rest = ''] = LOG_STREAM_NAME.exec(name) ?? [];
    const address = this.clusters.routing.lookUp(parent, call.authority);
    return { channel: this.clusterAt(address, 'LogStream').relay, name: join(address.instance, rest) };
  }

  private eventServiceFor(instanceName: string): Destination {
    const address = this.tryLookUp(instanceName);
    const named = address?.cluster === undefined ? undefined : this.clusters.byPrefix.get(address.cluster);
    if (address && named?.bes) return { channel: named.bes, name: address.instance };
    // Events meant for one cluster, and the credentials with them, never go to another.
    if (named && address?.cluster !== '') {
      throw failedPrecondition(`${clusterName(named.config)} has no "bes" URL in clientd's config`);
    }

    const [channel, ...others] = [...this.clusters.byPrefix.values()].flatMap(({ bes }) => bes ?? []);
    if (!channel)
      throw failedPrecondition(
        `no cluster has a "bes" URL in clientd's config, so build events have nowhere to go`,
      );
    if (others.length === 0) return { channel, name: instanceName };
    const prefixes = [...this.clusters.byPrefix].flatMap(([prefix, { bes }]) => (bes ? [quote(prefix)] : []));
    throw failedPrecondition(
      `several clusters take build events; set --bes_instance_name to one of ${prefixes.join(', ')}`,
    );
  }

  /** An event service's instance names are its own, and need not be routes. */
  private tryLookUp(instanceName: string): RouteAddress | undefined {
    try {
      return this.clusters.routing.lookUp(instanceName);
    } catch (error) {
      if (hasCode(error, Code.INVALID_ARGUMENT)) return undefined;
      throw error;
    }
  }
}

function join(parent: string, rest: string): string {
  return parent === '' ? rest : `${parent}/${rest}`;
}

async function* renamed<Request>(
  first: Request,
  rest: AsyncIterable<Request>,
  rename: (request: Request) => void,
): AsyncIterable<Request> {
  rename(first);
  yield first;
  for await (const request of rest) {
    rename(request);
    yield request;
  }
}

async function only<Response>(responses: AsyncIterable<Response>): Promise<Response> {
  let answer: Response | undefined;
  for await (const response of responses) answer = response;
  if (answer === undefined) throw internal('the cluster ended the call without an answer');
  return answer;
}
