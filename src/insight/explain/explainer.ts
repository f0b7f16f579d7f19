import { type Clock, untilAborted } from '../../base/clock.js';
import { resourceExhausted } from '../../base/status-error.js';
import type { Routes } from '../../cache/route.js';
import type { Call } from '../../reapi/call.js';
import type { admin } from '../../reapi/messages.js';
import type { BlobStore } from '../../store/blob-store.js';
import type { BuildRecords } from '../history/build-records.js';
import { BuildLogs } from './build-logs.js';
import type { Explanations } from './explanations.js';
import { Inquiry } from './inquiry.js';
import { Investigation } from './investigation.js';
import { LogFolder } from './log-folder.js';
import { report } from './report.js';
import { RouteReader } from './route-reader.js';

const MAX_WAITING = 16;

export interface ExplainerParts {
  readonly records: BuildRecords;
  readonly routes: Pick<Routes, 'byKey'>;
  readonly store: BlobStore;
  readonly cacheDirectory: string;
  readonly clock: Clock;
}

/** Explains one build at a time, as each may hold large logs in memory. */
export class Explainer implements Explanations {
  private last: Promise<unknown> = Promise.resolve();
  private waiting = 0;

  constructor(private readonly parts: ExplainerParts) {}

  explain(request: admin.IExplainRequest, { signal }: Call): Promise<admin.IExplanation> {
    if (this.waiting >= MAX_WAITING) {
      return Promise.reject(resourceExhausted('too many explanations are under way; try again shortly'));
    }
    this.waiting++;
    const work = this.last.then(() => this.investigate(request, signal)).finally(() => this.waiting--);
    this.last = work.then(
      () => {},
      () => {},
    );
    return untilAborted(work, signal);
  }

  private async investigate(
    request: admin.IExplainRequest,
    signal: AbortSignal,
  ): Promise<admin.IExplanation> {
    signal.throwIfAborted();
    const { records, routes, store, cacheDirectory, clock } = this.parts;
    const build = records.find(request.build ?? '');
    const inquiry = new Inquiry(signal, clock);
    const logs = await BuildLogs.open(new LogFolder(cacheDirectory), inquiry);
    const reader = new RouteReader(store, routes, inquiry);
    const investigation = new Investigation(build, { records, logs, reader }, inquiry);
    const causes = await investigation.causes(request.target ?? '');
    return report(build, causes, [...inquiry.notes]);
  }
}
