import { basename, join, resolve } from 'node:path';
import type { Locations } from '../config/locations.js';
import { LogFolder } from '../insight/explain/log-folder.js';
import type { BazelArguments } from './bazel-arguments.js';
import { findBazelVersion } from './doctor/bazel-version.js';
import { Bazelrc } from './doctor/bazelrc.js';
import { findProgram } from './doctor/find-program.js';
import { readText } from './doctor/read-text.js';
import { findWorkspace } from './find-workspace.js';

const LOGGED_COMMANDS = new Set(['build', 'coverage', 'run', 'test']);
/** Bazel refuses to write two logs. */
const LOG_FLAG = /execution_log_(?:compact|binary|json)_file/;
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

/** When in doubt, as for a line of another command or a file that Bazel is told to skip, it says yes. */
async function choosesOwnLog(args: BazelArguments, workspace: string, home: string): Promise<boolean> {
  if (args.hasOptionLike(LOG_FLAG)) return true;
  if (LOG_FLAG.test((await readText(join(workspace, 'tools/bazel'))) ?? '')) return true;
  const rc = new Bazelrc(workspace);
  const named = [...(process.env.BAZELRC?.split(',') ?? []), ...args.rcFiles].map((file) => resolve(file));
  const files = ['/etc/bazel.bazelrc', join(workspace, '.bazelrc'), join(home, '.bazelrc'), ...named];
  for (const file of new Set(files)) await rc.read(file);
  const configs = new Set(['', 'linux', ...args.valuesOf('config')]);
  for (const config of configs) {
    for (const { name, value } of rc.flags.filter((flag) => flag.config === config)) {
      if (LOG_FLAG.test(name)) return true;
      if (name === 'config') configs.add(value);
    }
  }
  return false;
}

/** The flag that has Bazel write an execution log for `explain`, unless that could get in the user's way. */
export async function logFlags(args: BazelArguments, locations: Locations): Promise<string[]> {
  const workspace = LOGGED_COMMANDS.has(args.command ?? '') ? await findWorkspace() : undefined;
  if (workspace === undefined || !(await canWriteLog(workspace))) return [];
  if (await choosesOwnLog(args, workspace, locations.home)) return [];
  const file = await new LogFolder(locations.cacheDirectory).create(Date.now());
  return file ? [`--execution_log_compact_file=${file}`] : [];
}
