import {
  type MessageType,
  bytestream,
  decode,
  encode,
  longrunning,
  outputService,
  protobuf,
  re,
} from './messages.js';

/** One gRPC method, for the server and the client alike. Senders give fields; receivers get whole messages. */
export interface Method<RequestFields, Request, ResponseFields, Response> {
  readonly path: string;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  readonly requestSerialize: (fields: RequestFields) => Buffer;
  readonly requestDeserialize: (bytes: Buffer) => Request;
  readonly responseSerialize: (fields: ResponseFields) => Buffer;
  readonly responseDeserialize: (bytes: Buffer) => Response;
}

export function method<RequestFields, Request, ResponseFields, Response>(
  path: string,
  request: MessageType<RequestFields, Request>,
  response: MessageType<ResponseFields, Response>,
  streams: 'none' | 'requests' | 'responses' | 'both' = 'none',
): Method<RequestFields, Request, ResponseFields, Response> {
  return {
    path,
    requestStream: streams === 'requests' || streams === 'both',
    responseStream: streams === 'responses' || streams === 'both',
    requestSerialize: (fields) => encode(request, fields),
    requestDeserialize: (bytes) => decode(request, bytes),
    responseSerialize: (fields) => encode(response, fields),
    responseDeserialize: (bytes) => decode(response, bytes),
  };
}

const RE = '/build.bazel.remote.execution.v2';
const CAS = `${RE}.ContentAddressableStorage`;
const BYTE_STREAM = '/google.bytestream.ByteStream';
const OPERATIONS = '/google.longrunning.Operations';
const OUTPUTS = '/bazel_output_service.BazelOutputService';

export const Capabilities = {
  getCapabilities: method(
    `${RE}.Capabilities/GetCapabilities`,
    re.GetCapabilitiesRequest,
    re.ServerCapabilities,
  ),
};

export const ContentAddressableStorage = {
  findMissingBlobs: method(
    `${CAS}/FindMissingBlobs`,
    re.FindMissingBlobsRequest,
    re.FindMissingBlobsResponse,
  ),
  batchUpdateBlobs: method(
    `${CAS}/BatchUpdateBlobs`,
    re.BatchUpdateBlobsRequest,
    re.BatchUpdateBlobsResponse,
  ),
  batchReadBlobs: method(`${CAS}/BatchReadBlobs`, re.BatchReadBlobsRequest, re.BatchReadBlobsResponse),
  splitBlob: method(`${CAS}/SplitBlob`, re.SplitBlobRequest, re.SplitBlobResponse),
  spliceBlob: method(`${CAS}/SpliceBlob`, re.SpliceBlobRequest, re.SpliceBlobResponse),
  getTree: method(`${CAS}/GetTree`, re.GetTreeRequest, re.GetTreeResponse, 'responses'),
};

export const ActionCache = {
  getActionResult: method(`${RE}.ActionCache/GetActionResult`, re.GetActionResultRequest, re.ActionResult),
  updateActionResult: method(
    `${RE}.ActionCache/UpdateActionResult`,
    re.UpdateActionResultRequest,
    re.ActionResult,
  ),
};

export const Execution = {
  execute: method(`${RE}.Execution/Execute`, re.ExecuteRequest, longrunning.Operation, 'responses'),
  waitExecution: method(
    `${RE}.Execution/WaitExecution`,
    re.WaitExecutionRequest,
    longrunning.Operation,
    'responses',
  ),
};

export const Operations = {
  getOperation: method(`${OPERATIONS}/GetOperation`, longrunning.GetOperationRequest, longrunning.Operation),
  listOperations: method(
    `${OPERATIONS}/ListOperations`,
    longrunning.ListOperationsRequest,
    longrunning.ListOperationsResponse,
  ),
  deleteOperation: method(
    `${OPERATIONS}/DeleteOperation`,
    longrunning.DeleteOperationRequest,
    protobuf.Empty,
  ),
  cancelOperation: method(
    `${OPERATIONS}/CancelOperation`,
    longrunning.CancelOperationRequest,
    protobuf.Empty,
  ),
  waitOperation: method(
    `${OPERATIONS}/WaitOperation`,
    longrunning.WaitOperationRequest,
    longrunning.Operation,
  ),
};

export const ByteStream = {
  read: method(`${BYTE_STREAM}/Read`, bytestream.ReadRequest, bytestream.ReadResponse, 'responses'),
  write: method(`${BYTE_STREAM}/Write`, bytestream.WriteRequest, bytestream.WriteResponse, 'requests'),
  queryWriteStatus: method(
    `${BYTE_STREAM}/QueryWriteStatus`,
    bytestream.QueryWriteStatusRequest,
    bytestream.QueryWriteStatusResponse,
  ),
};

export const BazelOutputService = {
  clean: method(`${OUTPUTS}/Clean`, outputService.CleanRequest, outputService.CleanResponse),
  startBuild: method(
    `${OUTPUTS}/StartBuild`,
    outputService.StartBuildRequest,
    outputService.StartBuildResponse,
  ),
  stageArtifacts: method(
    `${OUTPUTS}/StageArtifacts`,
    outputService.StageArtifactsRequest,
    outputService.StageArtifactsResponse,
  ),
  finalizeArtifacts: method(
    `${OUTPUTS}/FinalizeArtifacts`,
    outputService.FinalizeArtifactsRequest,
    outputService.FinalizeArtifactsResponse,
  ),
  finalizeBuild: method(
    `${OUTPUTS}/FinalizeBuild`,
    outputService.FinalizeBuildRequest,
    outputService.FinalizeBuildResponse,
  ),
  batchStat: method(`${OUTPUTS}/BatchStat`, outputService.BatchStatRequest, outputService.BatchStatResponse),
};
