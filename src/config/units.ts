import { invalidArgument, quote } from '../base/status-error.js';

const SIZE = /^(\d+(?:\.\d+)?)\s*(?:b|([kmgt])(i?b?))?$/i;
const SIZE_PREFIXES = 'kmgt';

/** Bytes. `G` and `GiB` are powers of 1024, as for `du`; `GB` is a power of 1000. */
export function parseSize(text: string): number {
  const [, amount, prefix, suffix] = SIZE.exec(text.trim()) ?? [];
  if (amount === undefined) throw invalidArgument(`${quote(text)} is not a size, such as "20GiB" or "500MB"`);
  const base = suffix?.toLowerCase() === 'b' ? 1000 : 1024;
  const power = prefix === undefined ? 0 : SIZE_PREFIXES.indexOf(prefix.toLowerCase()) + 1;
  const sizeBytes = Math.round(Number(amount) * base ** power);
  if (!Number.isSafeInteger(sizeBytes)) throw invalidArgument(`${quote(text)} is too large`);
  return sizeBytes;
}

const DURATION_UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
];

/** Node fires a timer of over 2^31 ms at once. */
const MAX_DURATION_DAYS = 24;

/** Milliseconds, from one or more amounts with units: `5m`, `5 min`, `1h30m`. Only zero needs no unit. */
export function parseDuration(text: string, maxDays = MAX_DURATION_DAYS): number {
  const malformed = `${quote(text)} is not a duration, such as "30s", "5m" or "1h30m"`;
  let rest = text.trim().toLowerCase();
  if (rest === '0') return 0;

  let durationMs = 0;
  do {
    const [term = '', amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]+)\s*/.exec(rest) ?? [];
    const unitMs = DURATION_UNITS.find(([names]) => names.test(unit))?.[1];
    if (unitMs === undefined) throw invalidArgument(malformed);
    durationMs += Number(amount) * unitMs;
    rest = rest.slice(term.length);
  } while (rest !== '');

  if (durationMs > maxDays * 86_400_000) {
    throw invalidArgument(`${quote(text)} is over the limit of ${maxDays} days`);
  }
  return Math.round(durationMs);
}

/** In the largest unit that loses nothing. `units` goes from large to small. */
function spell(amount: number, units: Readonly<Record<string, number>>): string {
  const [name, size] = Object.entries(units).find(([, size]) => amount % size === 0) ?? ['', 1];
  return amount === 0 ? '0' : `${amount / size}${name}`;
}

export function spellSize(sizeBytes: number): string {
  return spell(sizeBytes, {
    TiB: 2 ** 40,
    TB: 1e12,
    GiB: 2 ** 30,
    GB: 1e9,
    MiB: 2 ** 20,
    MB: 1e6,
    KiB: 1024,
    B: 1,
  });
}

export function spellDuration(durationMs: number): string {
  return spell(durationMs, { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 });
}
