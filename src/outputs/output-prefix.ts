import { isAbsolute, join, relative, resolve } from 'node:path';
import { invalidArgument, quote } from '../base/status-error.js';
import { bytesToText } from '../vfs/byte-string.js';
import { decodeBazelPath } from './artifact-path.js';
import { lookOutside } from './outside-path.js';

/** The mount, as the Output Service needs to know it. */
export interface MountPlace {
  /** As the config has it. */
  readonly path: string;
  /** With symlinks resolved. */
  readonly realPath: string;
  /** Every path at which a process of this machine sees `outputs/`, through a container's bind mount too. */
  outputsPaths(): Promise<string[]>;
}

export interface OutputPrefix {
  /** Where the client sees `outputs/`. */
  readonly outputs: string;
  /** What the client must put between its prefix and an output path's name. */
  readonly lead: string;
}

/** Bazel does not check its prefix: with a wrong one, it links `bazel-out` to nowhere and fails obscurely. */
export async function checkOutputPrefix(given: string, mount: MountPlace): Promise<OutputPrefix> {
  const own = join(mount.path, 'outputs');
  if (given === '') return { outputs: own, lead: own };
  if (given === '/') return { outputs: own, lead: relative('/', own) };

  const prefix = bytesToText(decodeBazelPath(given));
  if (isAbsolute(prefix)) {
    const outputs = resolve(prefix);
    const leadsHere = async (): Promise<boolean> => {
      const sighting = await lookOutside(outputs, mount.realPath);
      return sighting.kind === 'in mount' && resolve(sighting.path) === join(mount.realPath, 'outputs');
    };
    if (outputs === own || (await leadsHere()) || (await mount.outputsPaths()).includes(outputs)) {
      return { outputs, lead: '' };
    }
  }
  throw invalidArgument(
    `the output path prefix ${quote(prefix)} is not clientd's outputs folder; ` +
      `use --experimental_remote_output_service_output_path_prefix=${own}`,
  );
}
