import type { BlobAddress } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';
import type { FolderView, FolderViews, Listing, Step } from './folder-views.js';

export type Order = 'listed' | 'sorted';

/** How many entries are searched for folders that can be fetched along with one that a walk has reached. */
const NEARBY_ENTRIES = 16;

/** A lazy file; or folders, of which the walk skips the first unless it is here by the next step; or neither. */
export type Stop = { readonly file?: BlobAddress; readonly folders?: readonly BlobAddress[] };

interface Frame {
  readonly listing: Listing;
  readonly names: readonly ByteString[];
  next: number;
}

/** Each entry after the end of `steps`, depth first, as far as the end of the first step's folder. */
export async function* walkOn(
  views: FolderViews,
  steps: readonly Step[],
  order: Order,
): AsyncGenerator<Stop> {
  async function enter(folder: FolderView): Promise<Frame | undefined> {
    const listing = await views.listing(folder);
    if (!listing) return undefined;
    const names = order === 'listed' ? listing.names : (listing.sortedNames ??= [...listing.names].sort());
    return { listing, names, next: 0 };
  }

  for (const step of [...steps].reverse()) {
    const start = await enter(step.folder);
    if (start) start.next = start.names.indexOf(step.name) + 1;
    if (!start?.next) return;
    const frames = [start];
    for (let frame = frames.at(-1); frame; frame = frames.at(-1)) {
      const name = frame.names[frame.next++];
      if (name === undefined) {
        frames.pop();
        continue;
      }
      const child = frame.listing.child(name);
      if (!child || 'file' in child) {
        yield child ?? {};
        continue;
      }
      let inner = await enter(child.folder);
      yield inner ? {} : { folders: foldersFrom(frame, frame.next - 1) };
      inner ??= await enter(child.folder);
      if (inner) frames.push(inner);
    }
  }
}

function foldersFrom({ listing, names }: Frame, start: number): BlobAddress[] {
  return names.slice(start, start + NEARBY_ENTRIES).flatMap((name) => {
    const child = listing.child(name);
    return (child && 'folder' in child && child.folder.message) || [];
  });
}
