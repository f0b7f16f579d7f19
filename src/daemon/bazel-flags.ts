import { join } from 'node:path';

export interface BazelTarget {
  readonly socketPath: string;
  readonly mountPath: string | undefined;
  readonly instance?: string;
  readonly canExecute?: boolean;
  /** How build events name the cluster's blobs: `HOST[:PORT][/INSTANCE]`. */
  readonly bytestreamPrefix?: string | undefined;
}

export function outputServiceFlags({ socketPath, mountPath }: BazelTarget): string[] {
  if (mountPath === undefined) return [];
  return [
    `--experimental_remote_output_service=unix:${socketPath}`,
    `--experimental_remote_output_service_output_path_prefix=${join(mountPath, 'outputs')}`,
  ];
}

export function routeFlags({ instance, bytestreamPrefix }: BazelTarget): string[] {
  return [
    ...(instance ? [`--remote_instance_name=${instance}`] : []),
    ...(bytestreamPrefix ? [`--remote_bytestream_uri_prefix=${bytestreamPrefix}`] : []),
  ];
}

export function endpointFlag({ socketPath, canExecute }: BazelTarget): string {
  return `--remote_${canExecute ? 'executor' : 'cache'}=unix:${socketPath}`;
}

export function buildFlags(target: BazelTarget): string[] {
  return [endpointFlag(target), ...routeFlags(target), ...outputServiceFlags(target)];
}

/** The Output Service needs a remote cache. The local route answers offline, whatever a workspace's `build` lines say. */
export function cleanFlags(target: BazelTarget): string[] {
  if (target.mountPath === undefined) return [];
  const local = { socketPath: target.socketPath, mountPath: target.mountPath, instance: 'local' };
  return [...buildFlags(local), '--remote_executor=', '--remote_proxy='];
}
