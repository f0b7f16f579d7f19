import { outputPathsOf } from '../../reapi/command-script.js';
import type { Directory, DirectoryEntry } from '../../reapi/directory.js';
import type { protobuf, re } from '../../reapi/messages.js';
import { outputSymlinksOf } from '../../reapi/output-symlinks.js';
import { shellWord } from '../../reapi/shell-word.js';
import { formatTable, paint, printable } from '../terminal.js';

type Field = readonly [label: string, values: readonly (string | false | null | undefined)[]];

/** A label stands beside its first value, and is left out if it has none. */
function formatFields(fields: readonly Field[]): string[] {
  const width = 19;
  return fields.flatMap(([label, values]) =>
    values
      .filter((value) => typeof value === 'string' && value !== '')
      .map(
        (value, index) => paint('bold', (index === 0 ? label : '').padEnd(width)) + printable(String(value)),
      ),
  );
}

const digestText = (digest: re.IDigest | null | undefined): string =>
  digest ? `${digest.hash}/${digest.sizeBytes ?? 0}` : '';
const assignment = ({ name, value }: re.Platform.IProperty): string => `${name}=${value ?? ''}`;
const secondsOf = ({ seconds, nanos }: protobuf.ITimestamp): number => (seconds ?? 0) + (nanos ?? 0) / 1e9;

function timeText(time: protobuf.ITimestamp): string {
  const date = new Date(secondsOf(time) * 1000);
  return Number.isNaN(date.getTime()) ? `${time.seconds} s` : date.toISOString();
}

export function describeAction(action: re.Action): string[] {
  return formatFields([
    ['Command', [digestText(action.commandDigest)]],
    ['Input root', [digestText(action.inputRootDigest)]],
    ['Timeout', [action.timeout && `${secondsOf(action.timeout)} s`]],
    ['Caching', [action.doNotCache && 'do not cache']],
    ['Salt', [Buffer.from(action.salt).toString('hex')]],
    ['Platform', action.platform?.properties?.map(assignment) ?? []],
  ]);
}

export function describeCommand(command: re.Command): string[] {
  return formatFields([
    ['Arguments', [command.arguments.map(shellWord).join(' ')]],
    ['Working directory', [command.workingDirectory]],
    ['Environment', command.environmentVariables.map(assignment)],
    ['Outputs', outputPathsOf(command).map((path) => path || '.')],
    ['Output properties', command.outputNodeProperties],
    ['Platform', command.platform?.properties?.map(assignment) ?? []],
  ]);
}

export function describeResult(result: re.ActionResult): string[] {
  const {
    worker,
    queuedTimestamp,
    workerStartTimestamp,
    executionStartTimestamp,
    executionCompletedTimestamp,
  } = result.executionMetadata ?? {};
  const span = (from?: protobuf.ITimestamp | null, to?: protobuf.ITimestamp | null): string =>
    from && to ? `${(secondsOf(to) - secondsOf(from)).toFixed(3)} s` : '';
  const stream = (digest: re.IDigest | null | undefined, raw: Uint8Array): string[] => [
    digest?.sizeBytes ? digestText(digest) : '',
    ...Buffer.from(raw).toString().split('\n'),
  ];
  const symlinks = outputSymlinksOf(result);
  return formatFields([
    ['Exit code', [String(result.exitCode)]],
    [
      'Files',
      result.outputFiles.map(
        (file) => `${file.path}${file.isExecutable ? '*' : ''}  ${digestText(file.digest)}`,
      ),
    ],
    [
      'Directories',
      result.outputDirectories.map(
        (folder) => `${folder.path || '.'}/  ${digestText(folder.treeDigest ?? folder.rootDirectoryDigest)}`,
      ),
    ],
    ['Symlinks', symlinks.map(({ path, target }) => `${path} -> ${target}`)],
    ['Stdout', stream(result.stdoutDigest, result.stdoutRaw)],
    ['Stderr', stream(result.stderrDigest, result.stderrRaw)],
    ['Worker', [worker]],
    ['Started', [executionStartTimestamp && timeText(executionStartTimestamp)]],
    ['Queued for', [span(queuedTimestamp, workerStartTimestamp)]],
    ['Ran for', [span(executionStartTimestamp, executionCompletedTimestamp)]],
  ]);
}

export function describeProperties(properties: re.INodeProperties | undefined): string {
  const { unixMode, mtime } = properties ?? {};
  const parts = [
    unixMode && `mode=${(unixMode.value ?? 0).toString(8).padStart(4, '0')}`,
    mtime && `mtime=${timeText(mtime)}`,
    ...(properties?.properties?.map(assignment) ?? []),
  ];
  return parts.filter(Boolean).join(' ');
}

export function kindOf(entry: DirectoryEntry): string {
  return entry.kind === 'file' && entry.isExecutable ? 'executable' : entry.kind;
}

function describeEntry(entry: DirectoryEntry, path: string): string[] {
  const isLink = entry.kind === 'symlink';
  return [
    kindOf(entry).padEnd('executable'.length),
    isLink ? '' : entry.digest.toString(),
    printable(`${isLink ? `${path} -> ${entry.target}` : path}  ${describeProperties(entry.properties)}`),
  ];
}

export function describeDirectory({ entries, properties }: Directory, prefix = ''): string[] {
  const rows = entries
    .toSorted((a, b) => (a.name < b.name ? -1 : 1))
    .map((entry) => describeEntry(entry, prefix + entry.name));
  const own = describeProperties(properties);
  return formatTable(own ? [['properties', '', printable(`${prefix || './'}  ${own}`)], ...rows] : rows);
}
