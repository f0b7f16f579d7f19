// The services that clientd only hands on to a cluster.
import { asset, buildEvents, logstream, protobuf } from './messages.js';
import { method } from './methods.js';

const ASSET = '/build.bazel.remote.asset.v1';
const EVENTS = '/google.devtools.build.v1.PublishBuildEvent';

export const RemoteAsset = {
  fetchBlob: method(`${ASSET}.Fetch/FetchBlob`, asset.FetchBlobRequest, asset.FetchBlobResponse),
  fetchDirectory: method(
    `${ASSET}.Fetch/FetchDirectory`,
    asset.FetchDirectoryRequest,
    asset.FetchDirectoryResponse,
  ),
  pushBlob: method(`${ASSET}.Push/PushBlob`, asset.PushBlobRequest, asset.PushBlobResponse),
  pushDirectory: method(
    `${ASSET}.Push/PushDirectory`,
    asset.PushDirectoryRequest,
    asset.PushDirectoryResponse,
  ),
};

export const LogStreamService = {
  createLogStream: method(
    '/build.bazel.remote.logstream.v1.LogStreamService/CreateLogStream',
    logstream.CreateLogStreamRequest,
    logstream.LogStream,
  ),
};

export const PublishBuildEvent = {
  publishLifecycleEvent: method(
    `${EVENTS}/PublishLifecycleEvent`,
    buildEvents.PublishLifecycleEventRequest,
    protobuf.Empty,
  ),
  publishBuildToolEventStream: method(
    `${EVENTS}/PublishBuildToolEventStream`,
    buildEvents.PublishBuildToolEventStreamRequest,
    buildEvents.PublishBuildToolEventStreamResponse,
    'both',
  ),
};
