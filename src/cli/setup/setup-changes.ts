import { rmSync } from 'node:fs';
import type { Locations } from '../../config/locations.js';
import { type SetupRecord, hashOf, readSetupRecord, recordPathOf } from '../setup-record.js';
import { paint, printLines, printable } from '../terminal.js';
import { followLinks, readIfPresent, writeAtomically } from '../../base/user-file.js';

export interface Change {
  /** Such as "create" or "start". */
  readonly action: string;
  readonly subject: string;
  /** Lines that go, with "- ", and that come, with "+ ". */
  readonly lines: readonly string[];
}

function differingLines(before = '', after = ''): string[] {
  const only = (text: string, other: string): string[] => {
    const known = new Set(other.split(/\r?\n/));
    return text.split(/\r?\n/).filter((line) => line !== '' && !known.has(line));
  };
  return [
    ...only(before, after).map((line) => `- ${line}`),
    ...only(after, before).map((line) => `+ ${line}`),
  ];
}

/** Every change of `setup` goes through here, to be shown, recorded and, in a dry run, left unmade. */
export class SetupChanges {
  readonly made: Change[] = [];
  readonly notes: string[] = [];
  readonly record: SetupRecord;
  readonly dryRun: boolean;
  private readonly isQuiet: boolean;

  constructor(
    readonly locations: Locations,
    options: { dryRun: boolean; isQuiet: boolean },
  ) {
    this.dryRun = options.dryRun;
    this.isQuiet = options.isQuiet;
    this.record = readSetupRecord(locations);
  }

  note(text: string): void {
    this.notes.push(text);
    if (!this.isQuiet) printLines([`${paint('yellow', 'note')} ${printable(text)}`]);
  }

  async act(action: string, subject: string, perform: () => Promise<unknown>): Promise<void> {
    if (!this.dryRun) await perform();
    this.show({ action, subject, lines: [] });
  }

  /** Whether the file is just as `setup` last left it. */
  isUntouched(path: string): boolean {
    const content = readIfPresent(path);
    return content !== undefined && hashOf(content) === this.record.hashes[path];
  }

  /** Gives whether the file changes. `lines` stands in for the differing ones, where those might show a secret. */
  write(path: string, content: Buffer, lines?: readonly string[]): boolean {
    const before = readIfPresent(path);
    if (before?.equals(content)) return false;
    const isOurs = before === undefined || (this.record.created.includes(path) && this.isUntouched(path));
    if (!this.dryRun) writeAtomically(path, content);
    this.record.created = [
      ...this.record.created.filter((other) => other !== path),
      ...(isOurs ? [path] : []),
    ];
    this.record.hashes[path] = hashOf(content);
    this.saveRecord();
    lines ??= differingLines(before?.toString(), content.toString());
    this.show({ action: before ? 'change' : 'create', subject: path, lines });
    return true;
  }

  /** Writes a file that is all ours, unless the user has made it theirs. Gives whether it changes. */
  generate(path: string, text: string): boolean {
    const before = readIfPresent(path);
    if (before === undefined || this.isUntouched(path)) return this.write(path, Buffer.from(text));
    if (before.toString() !== text)
      this.note(`kept ${path}, which you changed; remove it to have it written anew`);
    return false;
  }

  remove(path: string): void {
    if (!this.dryRun) rmSync(followLinks(path));
    this.show({ action: 'remove', subject: path, lines: [] });
  }

  saveRecord(): void {
    const path = recordPathOf(this.locations);
    const content = Buffer.from(`${JSON.stringify(this.record, undefined, 2)}\n`);
    if (!this.dryRun && !readIfPresent(path)?.equals(content)) writeAtomically(path, content);
  }

  private show(change: Change): void {
    this.made.push(change);
    if (this.isQuiet) return;
    printLines([
      `${paint('bold', this.dryRun ? `would ${change.action}` : change.action)} ${printable(change.subject)}`,
      ...change.lines.map((line) => `    ${paint(line.startsWith('+') ? 'green' : 'red', printable(line))}`),
    ]);
  }
}
