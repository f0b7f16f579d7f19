import { readFileSync } from 'node:fs';
import type { re } from '../reapi/messages.js';

/** The specification's names first, then those that clusters commonly use. */
const ARCHITECTURES: Partial<Record<string, string[]>> = {
  x64: ['x86-64', 'x86_64', 'amd64'],
  ia32: ['x86-32', 'i386', 'i686'],
  arm64: ['arm-a64', 'armv8', 'aarch64', 'arm64'],
  arm: ['arm-a32', 'armv7', 'arm'],
  riscv64: ['rv64g', 'riscv64'],
  loong64: ['la64v100'],
  ppc64: ['power-isa-le', 'ppc64le'],
};

/** By their flags in /proc/cpuinfo. */
const EXTENSIONS = new Map([
  ['avx', 'x86-avx'],
  ['avx2', 'x86-avx2'],
  ['avx512f', 'x86-avx-512'],
  ['sse4_1', 'x86-sse4.1'],
  ['sse4_2', 'x86-sse4.2'],
  ['asimd', 'arm-neon'],
  ['neon', 'arm-neon'],
  ['sve', 'arm-sve'],
  ['vfpv3', 'arm-vfpv3'],
  ['vfpv4', 'arm-vfpv4'],
]);

let instructionSets: ReadonlySet<string> | undefined;

function readInstructionSets(): Set<string> {
  const info = process.platform === 'linux' ? readFileSync('/proc/cpuinfo', 'utf8') : '';
  const flags = /^(?:flags|Features)\s*:(.*)$/m.exec(info)?.[1]?.split(' ') ?? [];
  return new Set([
    ...(ARCHITECTURES[process.arch] ?? []),
    ...flags.flatMap((flag) => EXTENSIONS.get(flag) ?? []),
  ]);
}

function isMet(name: string, value: string): boolean {
  // Bazel has no other way to take back a property that a platform sets.
  if (value === '') return true;
  switch (name) {
    case 'osfamily':
      return value === process.platform;
    case 'isa':
    case 'arch':
      return (instructionSets ??= readInstructionSets()).has(value);
    // These only keep cache entries apart.
    case 'cache-silo-key':
    case 'persistentworkerkey':
      return true;
    default:
      return false;
  }
}

/** The names of the properties that this machine cannot meet: the Action's, or else the Command's. */
export function unmetProperties(action: re.IAction, command: re.ICommand): string[] {
  const own = action.platform?.properties;
  const properties = own?.length ? own : (command.platform?.properties ?? []);
  const unmet = properties.filter(
    ({ name, value }) => !isMet(name?.toLowerCase() ?? '', value?.toLowerCase() ?? ''),
  );
  return [...new Set(unmet.map(({ name }) => name ?? ''))];
}
