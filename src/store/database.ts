import type { Database as LmdbDatabase } from 'lmdb';

/** An LMDB table whose keys and values are bytes. */
export type Table = LmdbDatabase<Buffer, Buffer>;

/** The one LMDB environment, which the layers above share so that their rows commit together. */
export interface Database {
  /** Opens a table, and creates it if need be. */
  table(name: string): Table;
  /**
   * Runs `change` in a write transaction, and resolves once that is committed, so that it survives `kill -9`.
   * `change` runs later, synchronously, and must not throw. A failed commit rejects with a StatusError.
   */
  transaction<T>(change: () => T): Promise<T>;
  /** Resolves once everything committed so far survives a power cut. */
  flush(): Promise<void>;
}
