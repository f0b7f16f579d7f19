import type { Relay } from '../cache/relay.js';
import { LogStreamService, PublishBuildEvent, RemoteAsset } from '../reapi/relayed-methods.js';
import type { Dispatcher } from './dispatcher.js';

/** A log's bytes travel through ByteStream, which hands them to the relay itself. */
export function serveRelayed(dispatcher: Dispatcher, relay: Relay): void {
  const { fetchBlob, fetchDirectory, pushBlob, pushDirectory } = RemoteAsset;
  dispatcher.unary(fetchBlob, (request, call) => relay.asset(fetchBlob, request, call));
  dispatcher.unary(fetchDirectory, (request, call) => relay.asset(fetchDirectory, request, call));
  dispatcher.unary(pushBlob, (request, call) => relay.asset(pushBlob, request, call));
  dispatcher.unary(pushDirectory, (request, call) => relay.asset(pushDirectory, request, call));

  dispatcher.unary(LogStreamService.createLogStream, (request, call) => relay.createLogStream(request, call));

  const { publishLifecycleEvent, publishBuildToolEventStream } = PublishBuildEvent;
  dispatcher.unary(publishLifecycleEvent, (request, call) => relay.publishLifecycleEvent(request, call));
  dispatcher.bidiStream(publishBuildToolEventStream, (requests, call) => relay.publishEvents(requests, call));
}
