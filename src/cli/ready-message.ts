import type { Config } from '../config/config.js';
import { buildFlags } from '../daemon/bazel-flags.js';
import { bazelrcWord } from '../reapi/shell-word.js';

interface Served {
  readonly grpcUrls?: readonly string[];
  readonly httpUrls?: readonly string[];
  readonly mountPath: string | undefined;
  readonly mountProblem: string | undefined;
}

function describeRoutes({ clusters }: Config): string[] {
  const fallback = clusters.find(({ prefix }) => prefix === '');
  const named = clusters.filter((cluster) => cluster !== fallback);
  return [
    `  Default  ${fallback?.url ?? 'this machine (no default cluster is configured)'}`,
    ...named.map(
      ({ prefix, url }) => `  Cluster  ${url}, with ${bazelrcWord(`--remote_instance_name=${prefix}`)}`,
    ),
  ];
}

/** What `clientd serve` prints once the socket accepts. */
export function readyMessage(config: Config, served: Served): string {
  const { grpcUrls = [], httpUrls = [], mountPath, mountProblem } = served;
  const canExecute = config.clusters.every(({ prefix }) => prefix !== '');
  const target = { socketPath: config.socketPath, mountPath, canExecute };
  const lines = [
    'clientd is ready.',
    `  Socket   ${config.socketPath}`,
    ...grpcUrls.map((url) => `  TCP      ${url}`),
    ...httpUrls.map((url) => `  HTTP     ${url}`),
    `  Mount    ${mountPath ?? `none: ${mountProblem ?? 'turned off in the config'}`}`,
    ...describeRoutes(config),
    '',
    'Add to your .bazelrc:',
    ...buildFlags(target).map((flag) => `  build ${bazelrcWord(flag)}`),
  ];
  if (!canExecute) {
    const executor = bazelrcWord(`--remote_executor=unix:${config.socketPath}`);
    lines.push('And to run actions on a cluster that can execute:', `  build ${executor}`);
  }
  if (httpUrls[0])
    lines.push('Or, for the HTTP cache alone:', `  build ${bazelrcWord(`--remote_cache=${httpUrls[0]}`)}`);
  return `${lines.join('\n')}\n`;
}
