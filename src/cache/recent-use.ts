import type { Clock } from '../base/clock.js';
import type { Digest } from '../reapi/digest.js';
import { type RecentName, RecentNames } from './recent-names.js';
import type { Route } from './route.js';

const MAX_INSTANCES = 64;
const MAX_BLOBS_OF_A_KIND = 256;

export type BlobKind = 'action' | 'command' | 'directory' | 'executable' | 'file' | 'tree';
type NamedRoute = Pick<Route, 'key' | 'cluster' | 'instance'>;

interface UsedInstance {
  /** As a client spells it, with its cluster's prefix. */
  readonly name: string;
  readonly kinds: Map<BlobKind, RecentNames<Digest>>;
}

/** The instances and blobs that were used lately, for people who browse. It lives in memory only. */
export class RecentUse {
  private readonly nowMs = (): number => this.clock.nowMs();
  private readonly used = new RecentNames<UsedInstance>(MAX_INSTANCES, this.nowMs);

  constructor(private readonly clock: Clock) {}

  get instancesChangedAtMs(): number | undefined {
    return this.used.changedAtMs;
  }

  instances(): RecentName<string>[] {
    return this.used.list().map(({ value, position }) => ({ value: value.name, position }));
  }

  blobs(route: NamedRoute, kind: BlobKind): RecentNames<Digest> | undefined {
    return this.used.peek(route.key)?.kinds.get(kind);
  }

  noteInstance(route: NamedRoute): void {
    this.use(route);
  }

  noteBlob(route: NamedRoute, kind: BlobKind, digest: Digest): void {
    const { kinds } = this.use(route);
    let digests = kinds.get(kind);
    if (!digests) kinds.set(kind, (digests = new RecentNames(MAX_BLOBS_OF_A_KIND, this.nowMs)));
    digests.use(digest.key, () => digest);
  }

  private use({ key, cluster, instance }: NamedRoute): UsedInstance {
    return this.used.use(key, () => ({
      name: [cluster, instance].filter(Boolean).join('/'),
      kinds: new Map(),
    }));
  }
}
