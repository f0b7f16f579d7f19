import { join } from 'node:path';
import { type BazelTarget, endpointFlag, outputServiceFlags, routeFlags } from '../daemon/bazel-flags.js';

/** Startup options whose value may be the next word, which is then not the command. */
const STARTUP_OPTIONS_WITH_VALUE = new Set([
  'bazelrc',
  'command_port',
  'connect_timeout_secs',
  'digest_function',
  'experimental_cgroup_parent',
  'extra_classpath',
  'failure_detail_out',
  'host_jvm_args',
  'host_jvm_profile',
  'install_base',
  'invocation_policy',
  'io_nice_level',
  'local_startup_timeout_secs',
  'macos_qos_class',
  'max_idle_secs',
  'output_base',
  'output_user_root',
  'server_javabase',
  'server_jvm_out',
  'unix_digest_hash_attribute_name',
]);

/** `build`, and the commands that inherit its options. */
const BUILD_COMMANDS = new Set([
  'aquery',
  'build',
  'clean',
  'coverage',
  'cquery',
  'info',
  'mobile-install',
  'print_action',
  'run',
  'test',
]);

const ADDRESS_OPTION =
  /^--(?:experimental_)?(?:remote_(?:cache|executor|downloader|proxy|output_service)|bes_backend)$/;

/** A Bazel command line, in its parts. */
export class BazelArguments {
  readonly command: string | undefined;
  /** The startup options and the command. */
  private readonly head: readonly string[];
  /** Options and targets, with `unix:~/` expanded. */
  private readonly options: readonly string[];
  /** From `--` on, where nothing is an option. */
  private readonly tail: readonly string[];

  constructor(args: readonly string[], home: string) {
    let index = 0;
    for (let word = args[0]; word?.startsWith('-'); word = args[index]) {
      index += STARTUP_OPTIONS_WITH_VALUE.has(word.slice(2)) ? 2 : 1;
    }
    this.command = args[index];
    const end = args.includes('--', index) ? args.indexOf('--', index) : args.length;
    this.head = args.slice(0, index + 1);
    this.options = expandAddresses(args.slice(index + 1, end), home);
    this.tail = args.slice(end);
  }

  get takesBuildFlags(): boolean {
    return BUILD_COMMANDS.has(this.command ?? '');
  }

  /** The last value that the user gave to `--NAME`, with "=" or a space. */
  valueOf(name: string): string | undefined {
    return this.valuesOf(name).at(-1);
  }

  valuesOf(name: string): string[] {
    return valuesIn(this.options, name);
  }

  startupValuesOf(name: string): string[] {
    return valuesIn(this.head, name);
  }

  hasStartupSwitch(name: string): boolean {
    return this.head.includes(`--${name}`);
  }

  hasOptionLike(pattern: RegExp): boolean {
    return this.options.some((word) => word.startsWith('--') && pattern.test(word));
  }

  /** The cache and the executor that the user named, if any. */
  get endpoints(): string[] {
    return [this.valueOf('remote_cache') ?? '', this.valueOf('remote_executor') ?? ''].filter(Boolean);
  }

  mentionsSocket(socketPath: string): boolean {
    return this.options.some(
      (word) => word.endsWith(`unix:${socketPath}`) || word.endsWith(`unix://${socketPath}`),
    );
  }

  /** The flags for `target`, less those that would work against the user's own choice of cache or executor. */
  flagsFor(target: BazelTarget): string[] {
    if (this.endpoints.length > 0) {
      const route = this.mentionsSocket(target.socketPath) ? routeFlags(target) : [];
      return [...route, ...outputServiceFlags(target)];
    }
    const canExecute = target.canExecute === true && this.valueOf('remote_executor') !== '';
    // The Output Service needs one or the other.
    if (!canExecute && this.valueOf('remote_cache') === '') return [];
    return [endpointFlag({ ...target, canExecute }), ...routeFlags(target), ...outputServiceFlags(target)];
  }

  /** Of two values Bazel takes the last, so `flags` go before the user's. */
  with(flags: readonly string[]): string[] {
    return [...this.head, ...flags, ...this.options, ...this.tail];
  }
}

function valuesIn(words: readonly string[], name: string): string[] {
  return words.flatMap((word, index) => {
    if (word === `--${name}`) return words[index + 1] ?? [];
    return word.startsWith(`--${name}=`) ? word.slice(name.length + 3) : [];
  });
}

function expandAddresses(words: readonly string[], home: string): string[] {
  return words.map((word, index) => {
    const [, option, path] = /^(?:(--\w+)=)?unix:(?:\/\/)?~\/(.*)$/s.exec(word) ?? [];
    if (path === undefined || !ADDRESS_OPTION.test(option ?? words[index - 1] ?? '')) return word;
    return `${option ? `${option}=` : ''}unix:${join(home, path)}`;
  });
}
