import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { z } from 'zod';
import { failedPrecondition } from '../base/status-error.js';
import type { Locations } from '../config/locations.js';
import { readIfPresent } from '../base/user-file.js';

const recordSchema = z.object({
  /** The cluster that `--config=clientd` builds on. */
  prefix: z.string().optional(),
  /** The URLs that could execute when they last answered. */
  executors: z.array(z.string()).default([]),
  /** The hash of each file as `setup` left it, by which a user's change is known. */
  hashes: z.record(z.string(), z.string()).default({}),
  /** Files that were not there before, and that hold nothing of the user's if their hash still matches. */
  created: z.array(z.string()).default([]),
  /** The URL that each prefix had before, if any. */
  formerUrls: z.record(z.string(), z.string().nullable()).default({}),
});

/** What `setup` has done, for its next run and for `--undo`. */
export type SetupRecord = z.infer<typeof recordSchema>;

export function recordPathOf({ configDirectory }: Locations): string {
  return join(configDirectory, 'setup-record.json');
}

export function hashOf(content: Buffer): string {
  return createHash('sha256').update(content).digest('hex');
}

export function readSetupRecord(locations: Locations): SetupRecord {
  const path = recordPathOf(locations);
  const text = readIfPresent(path)?.toString() ?? '{}';
  try {
    return recordSchema.parse(JSON.parse(text));
  } catch (cause) {
    throw failedPrecondition(`${path} is damaged; remove it, and run "clientd setup" again`, { cause });
  }
}
