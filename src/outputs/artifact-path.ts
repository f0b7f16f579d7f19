import { isUtf8 } from 'node:buffer';
import { invalidArgument, quote } from '../base/status-error.js';
import { MAX_PATH_BYTES } from '../reapi/tree-size.js';
import { type ByteString, MAX_NAME_BYTES, isAscii, textToBytes } from '../vfs/byte-string.js';

const BEYOND_LATIN1 = /[\u0100-\uffff]/;

/**
 * The bytes of a path that Bazel sent. It turns each UTF-8 byte into a character of its own, except in some
 * places, so a path that does not undo into valid UTF-8 is taken as it is.
 */
export function decodeBazelPath(path: string): ByteString {
  if (isAscii(path)) return path;
  return !BEYOND_LATIN1.test(path) && isUtf8(Buffer.from(path, 'latin1')) ? path : textToBytes(path);
}

/** A name that needs no decoding, and no check but that of its length. */
const PLAIN_NAME = /^(?!\.\.?$)[ -.0-~]+$/;

/** The folder of the last ASCII path that was split. The next mostly shares it, and splitting takes 1.5 µs. */
let lastFolder: { readonly path: string; readonly names: readonly ByteString[] } = { path: '', names: [] };

/** The components of a path inside an output path, with `..` still among them. */
export function splitArtifactPath(path: string): ByteString[] {
  const rest = path.slice(lastFolder.path.length);
  if (path.length <= MAX_PATH_BYTES && PLAIN_NAME.test(rest) && path.indexOf(lastFolder.path) === 0) {
    const names = lastFolder.names.slice();
    names.push(rest);
    return names;
  }
  const names = splitAnew(path);
  const nameAt = path.lastIndexOf('/') + 1;
  if (isAscii(path) && PLAIN_NAME.test(path.slice(nameAt)))
    lastFolder = { path: path.slice(0, nameAt), names: names.slice(0, -1) };
  return names;
}

function splitAnew(path: string): ByteString[] {
  const bytes = decodeBazelPath(path);
  if (bytes.startsWith('/')) throw invalidArgument(`${quote(path)} is not relative to the output path`);
  if (bytes.includes('\0')) throw invalidArgument(`${quote(path)} has a NUL byte`);
  if (bytes.length > MAX_PATH_BYTES)
    throw invalidArgument(`${quote(path)} is over ${MAX_PATH_BYTES} bytes long`);
  const names = bytes.split('/').filter((name) => name !== '' && name !== '.');
  let depth = 0;
  for (const name of names) {
    depth += name === '..' ? -1 : 1;
    if (depth < 0) throw invalidArgument(`${quote(path)} leaves the output path`);
  }
  return names;
}

/** Where to stage an artifact. Staging follows no symlink, so `..` simply undoes a name. */
export function parseStagingPath(path: string): ByteString[] {
  const names: ByteString[] = [];
  for (const name of splitArtifactPath(path)) {
    if (name.length > MAX_NAME_BYTES)
      throw invalidArgument(`${quote(path)} has a name of over ${MAX_NAME_BYTES} bytes`);
    if (name === '..') names.pop();
    else names.push(name);
  }
  if (names.length === 0) throw invalidArgument(`${quote(path)} is the output path itself`);
  return names;
}

const FNV_BASIS = 0x811c9dc5;
const FNV_PRIME = 0x01000193;
const SLASH = 0x2f;

/** See `Inode.buildPathHash`. It is FNV-1a, and never zero. */
export function hashPath(names: readonly ByteString[]): number {
  let hash = FNV_BASIS;
  for (const name of names) {
    for (let index = 0; index < name.length; index++)
      hash = Math.imul(hash ^ name.charCodeAt(index), FNV_PRIME);
    hash = Math.imul(hash ^ SLASH, FNV_PRIME);
  }
  return hash >>> 0 || 1;
}
