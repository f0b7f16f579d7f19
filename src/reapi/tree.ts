import protobufjs from 'protobufjs/minimal.js';
import { StatusError, invalidArgument, resourceExhausted } from '../base/status-error.js';
import type { DigestFunction } from './digest-function.js';
import { Digest } from './digest.js';
import { type Directory, parseDirectory } from './directory.js';
import { hasMoreFields } from './field-count.js';
import { checkEntryCount } from './tree-size.js';

const MAX_TREE_FOLDERS = 1024 * 1024;
const LENGTH_DELIMITED = 2;
const ROOT_TAG = (1 << 3) | LENGTH_DELIMITED;
const CHILD_TAG = (2 << 3) | LENGTH_DELIMITED;

/**
 * A Tree message. Its folders stay encoded until they are asked for, because a child is found by the hash of
 * exactly those bytes, and encoding it again could give others.
 */
export class Tree {
  private constructor(
    readonly rootDigest: Digest,
    private readonly folders: ReadonlyMap<string, Uint8Array>,
  ) {}

  static parse(fn: DigestFunction, bytes: Uint8Array): Tree {
    if (hasMoreFields(bytes, MAX_TREE_FOLDERS)) {
      throw resourceExhausted(`a Tree is over the limit of ${MAX_TREE_FOLDERS} folders`);
    }
    const folders = new Map<string, Uint8Array>();
    // An encoder may leave out an empty root altogether.
    let rootDigest = Digest.empty(fn);
    try {
      const reader = protobufjs.Reader.create(bytes);
      while (reader.pos < reader.len) {
        const tag = reader.uint32();
        if (tag !== ROOT_TAG && tag !== CHILD_TAG) {
          reader.skipType(tag & 7);
          continue;
        }
        const folder = reader.bytes();
        const digest = Digest.of(fn, folder);
        folders.set(digest.key, folder);
        if (tag === ROOT_TAG) rootDigest = digest;
      }
    } catch (cause) {
      throw invalidArgument(`not a valid Tree message: ${StatusError.from(cause).message}`, { cause });
    }
    return new Tree(rootDigest, folders);
  }

  directory(digest: Digest): Directory {
    const bytes = digest.isEmpty ? new Uint8Array() : this.folders.get(digest.key);
    if (!bytes) throw invalidArgument(`a Tree lacks its child ${digest.toString()}`);
    return parseDirectory(digest.fn, bytes);
  }

  /** Every folder that the root reaches, once each, parents first. */
  *directories(): Generator<Directory> {
    const reached = new Map([[this.rootDigest.key, this.rootDigest]]);
    let entries = 0;
    for (const digest of reached.values()) {
      const directory = this.directory(digest);
      checkEntryCount((entries += directory.entries.length));
      for (const entry of directory.entries) {
        if (entry.kind === 'directory') reached.set(entry.digest.key, entry.digest);
      }
      yield directory;
    }
  }
}
