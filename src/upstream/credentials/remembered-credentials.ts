import { type Credential, type HeaderValues, keyOf } from './credential.js';

const MAX_ENTRIES = 4;

interface Entry extends Credential {
  readonly key: string;
  standing: Standing;
  /** Higher for those seen later. */
  turn: number;
}

/** Best first. A token is `untried` until a call that surely needed it has succeeded. */
const STANDINGS = ['accepted', 'untried', 'refused'] as const;
export type Standing = (typeof STANDINGS)[number];

/** The last few credentials that callers sent to one cluster, so that a bad one never displaces a good one. */
export class RememberedCredentials {
  /** By standing, then newest first. A refused one stays, so that a message can say what expired. */
  private entries: Entry[] = [];
  private turns = 0;

  get best(): (Credential & { readonly standing: Standing }) | undefined {
    return this.entries[0];
  }

  /** The newest other one that may still work: those older than `refused` have likely expired too. */
  alternativeTo(refused: Credential): Credential | undefined {
    const others = this.entries.filter((entry) => entry !== refused && entry.standing !== 'refused');
    return others.sort((a, b) => b.turn - a.turn)[0];
  }

  record(headers: HeaderValues, standing: Standing): void {
    const key = keyOf(headers);
    const known = this.entries.find((entry) => entry.key === key);
    if (known ? standing === 'untried' : standing === 'refused') return;
    const entry = known ?? { source: 'remembered', headers, key, standing, turn: 0 };
    entry.standing = standing;
    entry.turn = ++this.turns;
    const rank = ({ standing }: Entry): number => STANDINGS.indexOf(standing);
    // The newcomer always finds room: those that were accepted may all have expired since.
    const others = this.entries.filter((other) => other !== entry).slice(0, MAX_ENTRIES - 1);
    this.entries = [entry, ...others].sort((a, b) => rank(a) - rank(b));
  }

  /** Forgets nothing, but stops preferring what is known to have expired. */
  demote(hasExpired: (credential: Credential) => boolean): void {
    for (const entry of this.entries) {
      if (entry.standing !== 'refused' && hasExpired(entry)) this.record(entry.headers, 'refused');
    }
  }
}
