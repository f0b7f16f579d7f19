import { isDeepStrictEqual } from 'node:util';
import type { Log } from '../base/log.js';
import { StatusError, failedPrecondition } from '../base/status-error.js';
import type { Cache } from '../cache/cache.js';
import type { Config } from '../config/config.js';

/** Where the config came from, and how to read it again. */
export interface ConfigSource {
  readonly file: string | undefined;
  load(): Promise<{ readonly config: Config; readonly file: string | undefined }>;
}

/** Applies to a running daemon those changes of its config that need no restart. */
export class LiveConfig {
  file: string | undefined;
  private lastReload: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly atStart: Config,
    private readonly source: ConfigSource | undefined,
    private readonly cache: Cache,
    private readonly log: Log,
  ) {
    this.file = source?.file;
  }

  /** Gives the changed keys that wait for a restart. After a failure, the old config stays. */
  reload(): Promise<string[]> {
    const reloading = this.lastReload.then(() => this.loadAndApply());
    this.lastReload = reloading.catch((error: unknown) => {
      this.log.error(`the old config stays: ${StatusError.from(error).message}`);
    });
    return reloading;
  }

  private async loadAndApply(): Promise<string[]> {
    if (!this.source) throw failedPrecondition('this daemon was given no config file to read again');
    const { config, file } = await this.source.load();
    this.cache.setClusters(config.clusters);
    this.log.level = config.log.level;
    this.file = file;

    const { clusters: _clusters, log: _log, ...fixed } = config;
    const keys = Object.keys(fixed) as (keyof typeof fixed)[];
    const needsRestart = keys.filter((key) => !isDeepStrictEqual(fixed[key], this.atStart[key]));
    this.log.info({ config: file, clusters: config.clusters.length }, 'reloaded the config');
    if (needsRestart.length > 0)
      this.log.warn(`changes to ${needsRestart.join(', ')} take effect at the next start`);
    return needsRestart;
  }
}
