import type { re } from './messages.js';

/** Each once: a server may list a link in the old fields and in the new. */
export function outputSymlinksOf(result: re.IActionResult): re.IOutputSymlink[] {
  if (result.outputSymlinks?.length) return result.outputSymlinks;
  return (result.outputFileSymlinks ?? []).concat(result.outputDirectorySymlinks ?? []);
}
