export interface RecentName<T> {
  readonly value: T;
  /** Grows with each name that is added, and stays while the name does, so that a listing can resume. */
  readonly position: number;
}

/** The most recently used of some names. */
export class RecentNames<T> {
  /** Differs after every change to the set of names. */
  changedAtMs: number | undefined;
  /** Least recently used first. */
  private readonly byName = new Map<string, RecentName<T>>();
  private nextPosition = 0;

  constructor(
    private readonly maxNames: number,
    private readonly nowMs: () => number,
  ) {}

  peek(name: string): T | undefined {
    return this.byName.get(name)?.value;
  }

  /** Marks a name as used, and gives its value. */
  use(name: string, create: () => T): T {
    const known = this.byName.get(name);
    const entry = known ?? { value: create(), position: this.nextPosition++ };
    this.byName.delete(name);
    this.byName.set(name, entry);
    if (known) return entry.value;
    const [oldest] = this.byName.keys();
    if (oldest !== undefined && this.byName.size > this.maxNames) this.byName.delete(oldest);
    this.changedAtMs = Math.max(this.nowMs(), (this.changedAtMs ?? 0) + 1);
    return entry.value;
  }

  /** By position. */
  list(): RecentName<T>[] {
    return [...this.byName.values()].sort((a, b) => a.position - b.position);
  }
}
