import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';

/** The path itself, or else the ancestor in which it would be made. */
export async function nearestExisting(path: string): Promise<string> {
  while (path !== '/' && !(await stat(path).catch(() => undefined))) path = dirname(path);
  return path;
}
