import { createHash } from 'node:crypto';
import { Digest } from '../reapi/digest.js';
import type { Pins } from '../store/blob-store.js';
import type { Database, Table } from '../store/database.js';

const KEY_BYTES = 16;
const LENGTH_BYTES = 4;

/** The server that an upload is for. It goes to no other, whatever gets the prefix later. */
export interface Destination {
  readonly id: string;
  readonly prefix: string;
  /** For messages. */
  readonly name: string;
}

export interface UploadName {
  readonly kind: 'blob' | 'result';
  readonly instance: string;
  /** A result's is that of its action. */
  readonly digest: Digest;
}

export interface Upload extends UploadName {
  readonly sequence: number;
  readonly sizeBytes: number;
  /** Why it was given up. Such an upload pins nothing, and is kept only to be reported. */
  readonly failure?: string;
}

type Header = Omit<Upload, 'digest'> & { readonly destination: Destination };

export function uploadId({ kind, instance, digest }: UploadName): string {
  return `${kind} ${digest.key} ${instance}`;
}

/** The uploads on disk. A row is the length of a JSON header, the header, the digest and a result's request. */
export class UploadRows {
  private readonly table: Table;

  constructor(
    private readonly database: Database,
    private readonly pins: Pins,
  ) {
    this.table = database.table('uploads');
  }

  /** Oldest first. */
  load(): { destination: Destination; upload: Upload }[] {
    const rows = [];
    for (const { value } of this.table.getRange()) {
      const digestAt = digestOffset(value);
      const { destination, ...rest } = JSON.parse(value.toString('utf8', LENGTH_BYTES, digestAt)) as Header;
      rows.push({ destination, upload: { ...rest, digest: Digest.readFrom(value, digestAt) } });
    }
    return rows.sort((a, b) => a.upload.sequence - b.upload.sequence);
  }

  requestOf(destination: Destination, upload: UploadName): Buffer | undefined {
    const value = this.table.get(keyOf(destination, upload));
    return value?.subarray(digestOffset(value) + upload.digest.storedLength);
  }

  /** A blob's pin is committed with its row. */
  put(destination: Destination, upload: Upload, request: Uint8Array = new Uint8Array()): Promise<void> {
    const { digest, ...rest } = upload;
    const key = keyOf(destination, upload);
    const header = Buffer.from(JSON.stringify({ ...rest, destination } satisfies Header));
    const value = Buffer.concat([Buffer.alloc(LENGTH_BYTES), header, digest.toBytes(), request]);
    value.writeUInt32BE(header.length);
    return this.database.transaction(() => {
      this.table.putSync(key, value);
      if (upload.kind !== 'blob') return;
      if (upload.failure === undefined) this.pins.add(digest, ownerOf(key));
      else this.pins.remove(digest, ownerOf(key));
    });
  }

  remove(destination: Destination, upload: UploadName): Promise<void> {
    const key = keyOf(destination, upload);
    return this.database.transaction(() => {
      this.table.removeSync(key);
      if (upload.kind === 'blob') this.pins.remove(upload.digest, ownerOf(key));
    });
  }
}

function digestOffset(value: Buffer): number {
  return LENGTH_BYTES + value.readUInt32BE(0);
}

function keyOf({ id }: Destination, upload: UploadName): Buffer {
  return createHash('sha256').update(id).update(uploadId(upload)).digest().subarray(0, KEY_BYTES);
}

function ownerOf(key: Buffer): Buffer {
  return Buffer.concat([Buffer.from('upload'), key]);
}
