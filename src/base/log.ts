import { type LevelWithSilent, type Logger, destination, pino, stdTimeFunctions } from 'pino';

export type Log = Logger;
export type LogLevel = LevelWithSilent;

/** JSON lines on standard error. Writes are synchronous, so a crash loses none. */
export function createLog(level: LogLevel): Log {
  const options = {
    level,
    base: null,
    timestamp: stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, destination({ fd: 2, sync: true }));
}
