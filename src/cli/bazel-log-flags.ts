import { basename, join, resolve } from 'node:path';
import type { Locations } from '../config/locations.js';
import { LogFolder } from '../insight/explain/log-folder.js';
import type { BazelArguments } from './bazel-arguments.js';
import { findBazelVersion } from './doctor/bazel-version.js';
import { Bazelrc, type Flag } from './doctor/bazelrc.js';
import { findProgram } from './doctor/find-program.js';
import { readText } from './doctor/read-text.js';
import { findWorkspace } from './find-workspace.js';

const LOGGED_COMMANDS = new Set(['build', 'coverage', 'run', 'test']);
/** Bazel refuses to write two logs. */
const LOG_FLAG = /execution_log_(?:compact|binary|json)_file/;
const DIGEST_OPTION = 'unix_digest_hash_attribute_name';
const RECENT_LABEL = /^(?:latest|last_green|last_rc|rolling|7\.[x*])$/;

/** 7.4 has the flag by this name, and the format that is read. A flag that Bazel lacks would fail the build. */
async function canWriteLog(workspace: string): Promise<boolean> {
  const label = (await findBazelVersion(workspace))?.label;
  if (label === undefined) {
    // With nothing pinned, Bazelisk runs the latest.
    const program = await findProgram('bazel');
    return program === undefined || basename(program).startsWith('bazelisk');
  }
  const [, major, minor] = /^(?:[\w-]+\/)?(\d+)\.(\d+)?/.exec(label) ?? [];
  return RECENT_LABEL.test(label) || Number(major) > 7 || (Number(major) === 7 && Number(minor) >= 4);
}

async function readRcFlags(args: BazelArguments, workspace: string, home: string): Promise<Flag[]> {
  if (args.hasStartupSwitch('ignore_all_rc_files')) return [];
  const unless = (name: string, file: string): string[] => (args.hasStartupSwitch(name) ? [] : [file]);
  const files = [
    ...unless('nosystem_rc', '/etc/bazel.bazelrc'),
    ...unless('noworkspace_rc', join(workspace, '.bazelrc')),
    ...unless('nohome_rc', join(home, '.bazelrc')),
    ...(process.env.BAZELRC?.split(',') ?? []),
    ...args.startupValuesOf('bazelrc'),
  ];
  const rc = new Bazelrc(workspace);
  for (const file of new Set(files)) await rc.read(resolve(file));
  return rc.flags;
}

/** When in doubt, as for a line of another command, it says yes. */
function choosesOwnLog(args: BazelArguments, rcFlags: readonly Flag[]): boolean {
  const configs = new Set(['', 'linux', ...args.valuesOf('config')]);
  for (const config of configs) {
    for (const { name, value } of rcFlags.filter((flag) => flag.config === config)) {
      if (LOG_FLAG.test(name)) return true;
      if (name === 'config') configs.add(value);
    }
  }
  return args.hasOptionLike(LOG_FLAG);
}

/** It is a startup option, so adding it here would restart a server that plain `bazel` started. */
function takesDigestsFromMount(args: BazelArguments, rcFlags: readonly Flag[]): boolean {
  const inRc = rcFlags.findLast(({ name }) => name === DIGEST_OPTION)?.value;
  return (args.startupValuesOf(DIGEST_OPTION).at(-1) ?? inRc ?? '').startsWith('user.checksum.');
}

/**
 * The flag that has Bazel write an execution log for `explain`, unless that could get in the user's way. For the
 * log Bazel hashes each output without asking the Output Service, which would download those at a cluster.
 */
export async function logFlags(
  args: BazelArguments,
  locations: Locations,
  hasRemoteOutputs: boolean,
): Promise<string[]> {
  const workspace = LOGGED_COMMANDS.has(args.command ?? '') ? await findWorkspace() : undefined;
  if (workspace === undefined || !(await canWriteLog(workspace))) return [];
  const rcFlags = await readRcFlags(args, workspace, locations.home);
  if (hasRemoteOutputs && !takesDigestsFromMount(args, rcFlags)) return [];
  const wrapper = (await readText(join(workspace, 'tools/bazel'))) ?? '';
  if (choosesOwnLog(args, rcFlags) || LOG_FLAG.test(wrapper)) return [];
  const file = await new LogFolder(locations.cacheDirectory).create(Date.now());
  return file ? [`--execution_log_compact_file=${file}`] : [];
}
