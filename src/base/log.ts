import { copyFileSync, fstatSync, ftruncateSync } from 'node:fs';
import {
  type DestinationStream,
  type LevelWithSilent,
  type Logger,
  destination,
  pino,
  stdTimeFunctions,
} from 'pino';

export type Log = Logger;
export type LogLevel = LevelWithSilent;

/** Says that standard error is this file, opened for appending, and that it must be kept small. */
export interface LogFile {
  readonly path: string;
  readonly maxSizeBytes: number;
}

const STDERR = 2;
const SYSLOG_PRIORITIES: Readonly<Record<string, number>> = { fatal: 2, error: 3, warn: 4, info: 6 };
const SYSLOG_DEBUG = 7;

/** The variable is inherited by programs whose output goes elsewhere, so it names the stream that it means. */
export function isJournal(fd: number): boolean {
  if (!process.env.JOURNAL_STREAM) return false;
  const { dev, ino } = fstatSync(fd, { bigint: true });
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

function formatField([key, value]: [string, unknown]): string {
  const isBare = typeof value === 'string' && /^[^\s"\p{Cc}]+$/u.test(value);
  return `${key}=${isBare ? value : JSON.stringify(value)}`;
}

/** The journal has its own clock, and takes each line's priority from its prefix. */
function toJournalLines(json: string): string {
  const {
    level,
    msg = '',
    ...fields
  } = JSON.parse(json) as Record<string, unknown> & { level: string; msg?: string };
  const priority = SYSLOG_PRIORITIES[level] ?? SYSLOG_DEBUG;
  const { message, stack } = (fields.err ?? {}) as { message?: string; stack?: string };
  if (message !== undefined) fields.err = message;
  const lines = [msg, ...Object.entries(fields).map(formatField)].join(' ').split('\n');
  if (level === 'fatal' && stack) lines.push(...stack.split('\n'));
  return lines.map((line) => `<${priority}>${line}\n`).join('');
}

/** Copies and truncates, because Node's own last words go to the same descriptor. */
function rotateIfFull({ path, maxSizeBytes }: LogFile): void {
  if (fstatSync(STDERR).size < maxSizeBytes) return;
  try {
    copyFileSync(path, `${path}.1`);
  } catch {
    // On a full disk, the bound matters more than the old lines.
  }
  ftruncateSync(STDERR);
}

/** JSON lines on standard error, or plain ones if that is the journal. Writes are synchronous, so a crash loses none. */
export function createLog(level: LogLevel, file?: LogFile): Log {
  const isPlain = isJournal(STDERR);
  const stderr = destination({ fd: STDERR, sync: true, maxLength: 1024 * 1024 });
  // A log that cannot be written is no reason to stop serving.
  stderr.on('error', () => undefined);
  const stream: DestinationStream = {
    write(json) {
      if (file) rotateIfFull(file);
      stderr.write(isPlain ? toJournalLines(json) : json);
    },
  };
  const options = {
    level,
    base: null,
    timestamp: !isPlain && stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, stream);
}
