import type { Digest } from '../../reapi/digest.js';
import { asBuffer, decode, re } from '../../reapi/messages.js';
import type { RouteReader } from './route-reader.js';
import { type Logged, type Run, TEST_MNEMONIC, digestIn } from './run.js';

/** What an action is, apart from its input files. */
export interface Definition {
  readonly arguments: readonly string[];
  readonly environment: ReadonlyMap<string, string>;
  readonly platform: ReadonlyMap<string, string>;
  readonly outputPaths: readonly string[];
  /** The rest of what its digest covers. A log and an Action do not have the same. */
  readonly settings: ReadonlyMap<string, string>;
  readonly isCacheable: boolean;
  /** A log has none. */
  readonly inputRoot?: Digest;
}

/** A platform may have one name several times. */
function toMap(pairs: readonly re.Platform.IProperty[] | null | undefined): Map<string, string> {
  const values = new Map<string, string>();
  for (const { name, value } of pairs ?? []) {
    const earlier = values.get(name ?? '');
    values.set(name ?? '', earlier === undefined ? (value ?? '') : `${earlier}, ${value}`);
  }
  return values;
}

export function loggedDefinition({ log, spawn }: Logged): Definition {
  return {
    arguments: spawn.arguments,
    environment: toMap(spawn.environment),
    platform: toMap(spawn.platform?.properties),
    outputPaths: log.outputPathsOf(spawn),
    settings: new Map([['timeout', `${spawn.timeoutMs / 1000} s`]]),
    isCacheable: spawn.isRemotelyCacheable,
  };
}

/** From its Action and Command, if they can be had. */
export function storedDefinition(run: Run, reader: RouteReader): Promise<Definition | undefined> {
  const read = (digest: re.IDigest | null | undefined): Promise<Buffer> =>
    reader.read(run.record.routeKey, digestIn(run, digest));
  return reader.attempt(async () => {
    const action = decode(re.Action, await read(run.record.action));
    const command = decode(re.Command, await read(action.commandDigest));
    const { outputPaths, outputFiles, outputDirectories } = command;
    return {
      arguments: command.arguments,
      environment: toMap(command.environmentVariables),
      platform: toMap((action.platform ?? command.platform)?.properties),
      outputPaths: outputPaths.length > 0 ? outputPaths : [...outputFiles, ...outputDirectories],
      settings: new Map([
        ['timeout', `${action.timeout?.seconds ?? 0} s`],
        ['working directory', command.workingDirectory],
        ['salt', asBuffer(Uint8Array.from(action.salt)).toString('hex')],
        ['cacheability', action.doNotCache ? 'not cacheable' : 'cacheable'],
      ]),
      isCacheable: !action.doNotCache,
      inputRoot: digestIn(run, action.inputRootDigest),
    };
  });
}

/** Empty if they are not known. The history has the first few that were made, and a test makes few of its own. */
export async function outputPathsOf(run: Run, reader: RouteReader): Promise<readonly string[]> {
  if (run.logged) return run.logged.log.outputPathsOf(run.logged.spawn);
  const { outputs, outputCount, mnemonic } = run.record;
  const made = outputs.map(({ path }) => path ?? '');
  if (made.length > 0 && made.length >= outputCount && mnemonic !== TEST_MNEMONIC) return made;
  return (await storedDefinition(run, reader))?.outputPaths ?? made;
}
