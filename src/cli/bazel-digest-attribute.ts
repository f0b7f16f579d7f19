import { unlistedHashAttribute } from '../vfs/digest-attributes.js';
import { findBazelServers } from './bazel-servers.js';

const DIGEST_OPTION = 'unix_digest_hash_attribute_name';

/** Those of the rc files, then those of the command line. */
type StartupValuesOf = (name: string) => string[];

/** Nothing if it cannot be told: Bazel would take another function's digests for its own. */
function digestFunctionOf(startupValuesOf: StartupValuesOf): string | undefined {
  const isInProperty = startupValuesOf('host_jvm_args').some((value) =>
    value.includes('bazel.DigestFunction'),
  );
  const name = startupValuesOf('digest_function').at(-1) ?? (isInProperty ? '' : 'sha256');
  return name.toLowerCase().replace('-', '') || undefined;
}

/**
 * For its log Bazel hashes each output without asking the Output Service, which would download those at a cluster,
 * unless a startup option has it take digests from the mount. A change of startup options restarts its server, so a
 * server that runs decides. Gives the attribute that Bazel will use, and the option if it is ours to add.
 */
export async function chooseDigestAttribute(
  startupValuesOf: StartupValuesOf,
  workspace: string,
  isWanted: boolean,
): Promise<{ attribute: string | undefined; startup: string[] }> {
  const own = startupValuesOf(DIGEST_OPTION).at(-1);
  if (own !== undefined) return { attribute: own, startup: [] };
  const digestFunction = digestFunctionOf(startupValuesOf);
  if (digestFunction === undefined) return { attribute: undefined, startup: [] };
  const attribute = unlistedHashAttribute(digestFunction);
  const option = `--${DIGEST_OPTION}=${attribute}`;
  const servers = await findBazelServers(workspace);
  const adds = servers.length > 0 ? servers.some((words) => words.includes(option)) : isWanted;
  return adds ? { attribute, startup: [option] } : { attribute: undefined, startup: [] };
}
