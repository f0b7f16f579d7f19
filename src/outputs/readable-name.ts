import { basename } from 'node:path';

const MAX_CHARACTERS = 48;
/** Bazel's own choice of name, the MD5 of the workspace's path, tells a person nothing. */
const HASHED = /^[0-9a-f]{32}$/;

/** What a person would call an output path: its workspace's name, and its output base's if someone chose that. */
export function readableName(
  outputBase: string | undefined,
  workspace: string | undefined,
): string | undefined {
  const chosen = HASHED.test(basename(outputBase ?? '')) ? '' : basename(outputBase ?? '');
  const parts = new Set([basename(workspace ?? ''), chosen]);
  const name = [...parts].filter(Boolean).join('-');
  const plain = name.replace(/[^\p{L}\p{N}._+-]+/gu, '_').replace(/^[.-]+/, '');
  return [...plain].slice(0, MAX_CHARACTERS).join('') || undefined;
}
