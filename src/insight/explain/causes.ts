import { NO_LAST_RUN } from './examine.js';
import type { Finding } from './finding.js';
import type { Miss } from './last-runs.js';

export interface Cause {
  readonly root: Finding;
  /** Nearest first: those that share the cause, then those that read their outputs, and so on. */
  readonly consequences: readonly Finding[];
}

/** Each finding comes once, as a root or beneath one. Give them in the order of their starts. */
export function foldCauses(findings: readonly Finding[]): Cause[] {
  const known = new Set(findings.map(({ miss }) => miss));
  const followers = new Map<Miss, Finding[]>();
  const groups = new Map<string | Finding, Finding[]>();
  const append = <Key>(lists: Map<Key, Finding[]>, key: Key, finding: Finding): void => {
    const list = lists.get(key);
    if (list) list.push(finding);
    else lists.set(key, [finding]);
  };
  for (const finding of findings) {
    if (finding.follows && known.has(finding.follows)) append(followers, finding.follows, finding);
    else append(groups, finding.causeKey ?? finding, finding);
  }

  const causes: Cause[] = [];
  const unplaced = new Set(findings);
  const grow = (group: readonly Finding[]): void => {
    const members = new Set(group);
    for (const member of members) {
      unplaced.delete(member);
      for (const follower of followers.get(member.miss) ?? []) {
        if (unplaced.has(follower)) members.add(follower);
      }
    }
    const [root, ...consequences] = members;
    if (root) causes.push({ root, consequences });
  };
  for (const group of groups.values()) grow(group);
  // Only wrong guesses that form a loop are left.
  for (const finding of unplaced) grow([finding]);

  const rank = ({ root, consequences }: Cause): number =>
    root.causeKey === NO_LAST_RUN ? -1 : consequences.length;
  return causes.sort((a, b) => rank(b) - rank(a));
}
