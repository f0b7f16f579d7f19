import { basename, join, resolve } from 'node:path';
import type { Locations } from '../config/locations.js';
import { LogFolder } from '../insight/explain/log-folder.js';
import type { BazelArguments } from './bazel-arguments.js';
import { chooseDigestAttribute } from './bazel-digest-attribute.js';
import { compareVersion, findBazelVersion } from './doctor/bazel-version.js';
import { Bazelrc, type Flag } from './doctor/bazelrc.js';
import { findProgram } from './doctor/find-program.js';
import { readText } from './doctor/read-text.js';
import { findWorkspace } from './find-workspace.js';

const LOGGED_COMMANDS = new Set(['build', 'coverage', 'run', 'test']);
/** Bazel refuses to write two logs. */
const LOG_FLAG = /execution_log_(?:compact|binary|json)_file/;
const DIGEST_FLAG = /digest_function|DigestFunction|digest_hash_attribute_name/;
const MOUNT_ATTRIBUTE = /^user\.(?:checksum|clientd\.hash)\./;
const RECENT_LABEL = /^(?:latest|last_green|last_rc|rolling|7\.[x*])$/;

/** 7.4 has the flag by this name, and the format that is read. A flag that Bazel lacks would fail the build. */
async function canWriteLog(workspace: string): Promise<boolean> {
  const label = (await findBazelVersion(workspace))?.label;
  if (label === undefined) {
    // With nothing pinned, Bazelisk runs the latest.
    const program = await findProgram('bazel');
    return program === undefined || basename(program).startsWith('bazelisk');
  }
  return RECENT_LABEL.test(label) || compareVersion(label, 7, 4) >= 0;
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

/** Where a build's outputs are. One that goes past the daemon is not in its history, so nothing would read its log. */
export type OutputsPlace = 'here' | 'remote' | 'past the daemon';

export interface LogFlags {
  readonly startup: readonly string[];
  readonly command: readonly string[];
}

export const NO_LOG_FLAGS: LogFlags = { startup: [], command: [] };

/** The flags that have Bazel write an execution log for `explain`, unless that could get in the user's way. */
export async function logFlags(
  args: BazelArguments,
  locations: Locations,
  outputs: OutputsPlace,
): Promise<LogFlags> {
  const workspace = args.command === undefined ? undefined : await findWorkspace();
  if (workspace === undefined || !(await canWriteLog(workspace))) return NO_LOG_FLAGS;
  const wrapper = (await readText(join(workspace, 'tools/bazel'))) ?? '';
  const rcFlags = await readRcFlags(args, workspace, locations.home);
  const startupValuesOf = (name: string): string[] => [
    ...rcFlags.filter((flag) => flag.name === name).map(({ value }) => value),
    ...args.startupValuesOf(name),
  ];
  const isLogOurs = !choosesOwnLog(args, rcFlags) && !LOG_FLAG.test(wrapper);
  const isWanted = isLogOurs && outputs === 'remote' && !DIGEST_FLAG.test(wrapper);
  const { attribute = '', startup } = await chooseDigestAttribute(startupValuesOf, workspace, isWanted);
  const isHarmless = outputs === 'here' || (outputs === 'remote' && MOUNT_ATTRIBUTE.test(attribute));
  if (!isLogOurs || !isHarmless || !LOGGED_COMMANDS.has(args.command ?? '')) return { startup, command: [] };
  const file = await new LogFolder(locations.cacheDirectory).create(Date.now());
  return { startup, command: file ? [`--execution_log_compact_file=${file}`] : [] };
}
