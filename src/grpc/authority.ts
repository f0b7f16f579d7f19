/** Stands in for each illegal byte. HTTP/2 allows it in an authority, yet no host name has it. */
export const REPLACEMENT = '!';

/**
 * The host that a client believes it is calling, or nothing if it sent the socket's path instead: rewritten
 * (Bazel), percent-encoded (C++ and Python), or the bare file name, from a client in the socket's own folder.
 */
export function hostOf(authority: string | undefined, socketNames: ReadonlySet<string>): string | undefined {
  if (!authority || socketNames.has(authority)) return undefined;
  return authority.includes(REPLACEMENT) || /%2f/i.test(authority) ? undefined : authority;
}
