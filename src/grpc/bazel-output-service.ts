import type { Call } from '../reapi/call.js';
import type { outputService as messages } from '../reapi/messages.js';
import { BazelOutputService } from '../reapi/methods.js';
import type { Dispatcher } from './dispatcher.js';

/** What answers Bazel's Output Service. */
export interface Outputs {
  clean(request: messages.CleanRequest, call: Call): Promise<messages.ICleanResponse>;
  startBuild(request: messages.StartBuildRequest, call: Call): Promise<messages.IStartBuildResponse>;
  stageArtifacts(
    request: messages.StageArtifactsRequest,
    call: Call,
  ): Promise<messages.IStageArtifactsResponse>;
  finalizeArtifacts(
    request: messages.FinalizeArtifactsRequest,
    call: Call,
  ): Promise<messages.IFinalizeArtifactsResponse>;
  finalizeBuild(request: messages.FinalizeBuildRequest, call: Call): Promise<messages.IFinalizeBuildResponse>;
  /** Gives the response encoded, in parts. */
  batchStat(request: messages.BatchStatRequest, call: Call): Promise<Uint8Array[]>;
}

export function serveBazelOutputService(dispatcher: Dispatcher, outputs: Outputs): void {
  const methods = BazelOutputService;
  dispatcher.unary(methods.clean, (request, call) => outputs.clean(request, call));
  dispatcher.unary(methods.startBuild, (request, call) => outputs.startBuild(request, call));
  dispatcher.unary(methods.stageArtifacts, (request, call) => outputs.stageArtifacts(request, call));
  dispatcher.unary(methods.finalizeArtifacts, (request, call) => outputs.finalizeArtifacts(request, call));
  dispatcher.unary(methods.finalizeBuild, (request, call) => outputs.finalizeBuild(request, call));
  const batchStat = { ...methods.batchStat, responseSerialize: (parts: Uint8Array[]) => parts };
  dispatcher.unary(batchStat, (request, call) => outputs.batchStat(request, call));
}
