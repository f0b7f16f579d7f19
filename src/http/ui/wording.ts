const MAX_VALUE_LENGTH = 2000;

/** Rounded down, so that 100% means that nothing missed. */
export function formatHitRate({ hits, misses }: { hits: number; misses: number }): string {
  return hits + misses === 0 ? '–' : `${Math.floor((100 * hits) / (hits + misses))}%`;
}

/** In the daemon's time zone, as in "14:05". */
export function formatClock(timeMs: number): string {
  return new Date(timeMs).toTimeString().slice(0, 5);
}

/** As in "Mar 7". */
export function formatDay(timeMs: number): string {
  return new Date(timeMs).toDateString().slice(4, 10).replace(' 0', ' ');
}

export function formatTime(timeMs: number): string {
  return `${formatDay(timeMs)}, ${formatClock(timeMs)}`;
}

export function clip(text: string, maxLength = MAX_VALUE_LENGTH): string {
  return text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
}
