import { resolve } from 'node:path';
import { type Finding, fault } from './check.js';
import { readText } from './read-text.js';

const MAX_FILES = 200;
const MAX_EXPANSIONS = 1000;
/** The flags of interest whose value may be the next word. */
const TAKES_VALUE =
  /^(config|digest_function|disk_cache|host_jvm_args|unix_digest_hash_attribute_name|remote_(cache|executor|proxy|instance_name)|experimental_remote_output_service.*)$/;

export interface Flag {
  readonly command: string;
  /** What follows the colon in `build:NAME`, or nothing. */
  readonly config: string;
  readonly name: string;
  readonly value: string;
  /** `FILE:LINE`. */
  readonly place: string;
}

/** As Bazel splits a line: a backslash escapes even within quotes, and `#` outside them ends the line. */
export function splitWords(line: string): string[] {
  const words: string[] = [];
  for (const [word] of line.matchAll(/#.*|(?:\\.|"(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?|[^\s"'\\#])+/gs)) {
    if (word.startsWith('#')) break;
    const unquoted = word.replace(
      /\\.|"((?:\\.|[^"\\])*)"?|'((?:\\.|[^'\\])*)'?/gs,
      (all, double?: string, single?: string) => (double ?? single ?? all).replace(/\\(.)/gs, '$1'),
    );
    words.push(unquoted);
  }
  return words;
}

/** The flags in Bazel's rc files and their imports, in the order that Bazel reads them. */
export class Bazelrc {
  readonly flags: Flag[] = [];
  readonly findings: Finding[] = [];
  private filesRead = 0;

  constructor(private readonly workspace: string | undefined) {}

  /** Tells whether the file could be read. */
  async read(file: string, importers: readonly string[] = []): Promise<boolean> {
    if (++this.filesRead > MAX_FILES) return true;
    const text = await readText(file);
    if (text === undefined) return false;
    let number = 1;
    for (const line of text.replaceAll('\r\n', '\n').split(/(?<!\\)\n/)) {
      const place = `${file}:${number}`;
      number += line.split('\n').length;
      const [head = '', ...words] = splitWords(line.replaceAll('\\\n', ''));
      if (head === 'import' || head.startsWith('try-import')) {
        await this.import(words.at(-1) ?? '', head === 'import', place, [...importers, file]);
      } else {
        this.addFlags(head, words, place);
      }
    }
    return true;
  }

  /** The last setting of each flag for `bazel build --config=NAME…`. */
  effective(configs: readonly string[]): Map<string, Flag> {
    const settings = new Map<string, Flag>();
    let expansions = 0;
    const apply = (config: string): void => {
      if (++expansions > MAX_EXPANSIONS) return;
      for (const command of ['always', 'common', 'build']) {
        for (const flag of this.flags.filter((each) => each.command === command && each.config === config)) {
          if (flag.name === 'config') apply(flag.value);
          else settings.set(flag.name, flag);
        }
      }
    };
    apply('');
    if (settings.get('enable_platform_specific_config')?.value.match(/^(true|yes|1|)$/)) apply('linux');
    configs.forEach(apply);
    return settings;
  }

  private async import(name: string, isRequired: boolean, place: string, importers: string[]): Promise<void> {
    if (name.startsWith('%workspace%') && this.workspace === undefined) return;
    const file = resolve(this.workspace ?? '/', name.replace(/^%workspace%\/*/, ''));
    if (importers.includes(file)) {
      this.findings.push(
        fault('bazelrc-import', `${place}: importing ${file} makes a loop`, 'remove the line'),
      );
    } else if (!(await this.read(file, importers)) && (isRequired || /^(~|\$)/.test(name))) {
      const remedy = 'give the full path of a file that exists; Bazel expands only %workspace%';
      this.findings.push(fault('bazelrc-import', `${place}: Bazel cannot read ${name}`, remedy));
    }
  }

  private addFlags(head: string, words: string[], place: string): void {
    const [, command = '', config = ''] = /^([^:]*):?(.*)$/s.exec(head) ?? [];
    for (let word = words.shift(); word !== undefined; word = words.shift()) {
      const [, name, joined] = /^--([^=]+)(?:=(.*))?$/s.exec(word) ?? [];
      if (name === undefined) continue;
      if (name === 'nodisk_cache') {
        this.flags.push({ command, config, name: 'disk_cache', value: '', place });
        continue;
      }
      const value = joined ?? (TAKES_VALUE.test(name) ? words.shift() : undefined) ?? '';
      this.flags.push({ command, config, name, value, place });
    }
  }
}
