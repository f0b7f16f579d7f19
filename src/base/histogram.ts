/** The upper bounds of the buckets. One more holds all that is slower. */
export const BUCKET_BOUNDS_MS = [0.25, 1, 2.5, 10, 25, 100, 250, 1000, 2500, 10_000, 60_000] as const;

/** Durations, kept as plain sums so that adding one costs next to nothing. */
export class Histogram {
  /** Each duration is in one bucket only. */
  readonly counts = new Float64Array(BUCKET_BOUNDS_MS.length + 1);
  sumMs = 0;

  add(durationMs: number): void {
    let bucket = 0;
    while (durationMs > (BUCKET_BOUNDS_MS[bucket] ?? Infinity)) bucket++;
    this.counts[bucket] = (this.counts[bucket] ?? 0) + 1;
    this.sumMs += durationMs;
  }
}
