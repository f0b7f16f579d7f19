import { basename } from 'node:path';

const LABEL = /^(?:@{1,2}([^/]*))?(?:\/\/([^:]*))?(?::(.*))?$/s;
const ALL_TARGETS = new Set(['all', '*', 'all-targets']);

/** Matches labels as people type them. `:name` is in any package, as the daemon knows no current one. */
export function targetPattern(pattern: string): (target: string) => boolean {
  const [isLabel, repository, folder, name] = LABEL.exec(pattern) ?? [];
  if (!isLabel) return (target) => target === pattern;
  const tree = folder?.match(/^(?:(.*)\/)?\.\.\.$/s);
  const wantedName = name ?? (tree ? 'all' : basename(folder || (repository ?? '')));

  const isInRepository = (actual: string): boolean => {
    if (!repository) return actual === '' || (folder === undefined && repository === undefined);
    // A canonical name joins those of the module, the extension and the repository.
    return actual === repository || actual.split(/[+~]/).findLast(Boolean) === repository;
  };
  const isInPackage = (actual: string): boolean => {
    if (!tree) return folder === undefined || actual === folder;
    return tree[1] === undefined || `${actual}/`.startsWith(`${tree[1]}/`);
  };
  return (target) => {
    const [isTargetLabel, itsRepository = '', itsFolder = '', itsName] = LABEL.exec(target) ?? [];
    if (!isTargetLabel || !isInRepository(itsRepository) || !isInPackage(itsFolder)) return false;
    return ALL_TARGETS.has(wantedName) || wantedName === (itsName ?? basename(itsFolder));
  };
}
