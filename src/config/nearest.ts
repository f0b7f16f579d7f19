import { distance } from 'fastest-levenshtein';

/** Drops what differs between `maxSize`, `max_size` and `Max-Size`. */
export function bare(word: string): string {
  return word.toLowerCase().replace(/[\s_-]/g, '');
}

/** The candidate that `word` is most likely a slip for, if any is close. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  const written = bare(word);
  const scored = candidates.map((candidate) => {
    const right = bare(candidate);
    const edits = distance(written, right);
    const isSlip = edits <= Math.max(1, Math.ceil(Math.min(written.length, right.length) / 3));
    const isPart =
      Math.min(written.length, right.length) >= 3 && (written.includes(right) || right.includes(written));
    return { candidate, edits, isClose: isSlip || isPart };
  });
  return scored.filter(({ isClose }) => isClose).sort((a, b) => a.edits - b.edits)[0]?.candidate;
}
