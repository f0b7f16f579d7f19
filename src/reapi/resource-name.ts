import { StatusError, invalidArgument, quote } from '../base/status-error.js';
import { DigestFunction } from './digest-function.js';
import { Digest } from './digest.js';

const COMPRESSORS = ['zstd', 'deflate', 'brotli'] as const;
export type Compressor = 'identity' | (typeof COMPRESSORS)[number];

/** No instance name has one of these as a segment, which is what makes resource names unambiguous. */
export const RESERVED_SEGMENTS: ReadonlySet<string> = new Set([
  'blobs',
  'compressed-blobs',
  'uploads',
  'actions',
  'actionResults',
  'operations',
  'capabilities',
]);

const BLOB_FORM = '{blobs|compressed-blobs/COMPRESSOR}/[FUNCTION/]HASH/SIZE';
const READ_FORM = `[INSTANCE/]${BLOB_FORM}`;
const WRITE_FORM = `[INSTANCE/]uploads/UUID/${BLOB_FORM}[/METADATA]`;

/** What a ByteStream read names. The digest is that of the plain bytes, whatever the compressor. */
export interface ReadName {
  readonly instance: string;
  readonly compressor: Compressor;
  readonly digest: Digest;
}

export interface WriteName extends ReadName {
  /** Chosen by the client, which may use one for many blobs. */
  readonly uploadId: string;
}

export function parseReadName(name: string): ReadName {
  return parse(name, READ_FORM, (instance, segments) => {
    const blob = takeBlob(segments);
    if (segments.length > 0) throw invalidArgument('it goes on after the size');
    return { instance, ...blob };
  });
}

/** Whatever follows the size is the client's own metadata, and is ignored. */
export function parseWriteName(name: string): WriteName {
  return parse(name, WRITE_FORM, (instance, segments) => {
    if (segments.shift() !== 'uploads') throw invalidArgument('"uploads" must follow the instance name');
    const uploadId = take(segments, 'UUID');
    return { instance, uploadId, ...takeBlob(segments) };
  });
}

export function formatReadName({ instance, compressor, digest }: ReadName): string {
  return inInstance(instance, formatBlob(compressor, digest));
}

export function formatWriteName({ instance, uploadId, compressor, digest }: WriteName): string {
  return inInstance(instance, `uploads/${uploadId}/${formatBlob(compressor, digest)}`);
}

function parse<Name>(
  name: string,
  form: string,
  parseRest: (instance: string, rest: string[]) => Name,
): Name {
  try {
    const segments = name.split('/');
    const keywordAt = segments.findIndex((segment) => RESERVED_SEGMENTS.has(segment));
    if (keywordAt < 0) throw invalidArgument('it names no blob');
    // Some clients join an empty instance name to the rest with a slash.
    const isUnnamed = keywordAt === 1 && segments[0] === '';
    const instance = segments.splice(0, keywordAt);
    if (!isUnnamed && instance.includes('')) throw invalidArgument('its instance name has an empty segment');
    return parseRest(instance.join('/'), segments);
  } catch (cause) {
    throw StatusError.from(cause).during(`the resource name ${quote(name)} is not ${form}`);
  }
}

function takeBlob(segments: string[]): Pick<ReadName, 'compressor' | 'digest'> {
  const compressor = takeCompressor(segments);
  const named = DigestFunction.byName(segments[0] ?? '');
  if (named) segments.shift();
  const hash = take(segments, 'hash');
  const fn = named ?? DigestFunction.impliedBy(hash);
  if (!fn) {
    const supported = DigestFunction.all.map(({ name }) => name).join(', ');
    throw invalidArgument(`${quote(hash)} is neither a hash nor a supported digest function (${supported})`);
  }
  return { compressor, digest: Digest.parseText(fn, hash, take(segments, 'size')) };
}

function takeCompressor(segments: string[]): Compressor {
  const keyword = take(segments, '"blobs" segment');
  if (keyword === 'blobs') return 'identity';
  if (keyword !== 'compressed-blobs') throw invalidArgument(`${quote(keyword)} stands where "blobs" should`);
  const name = take(segments, 'compressor');
  const compressor = COMPRESSORS.find((known) => known === name);
  if (!compressor) throw invalidArgument(`${quote(name)} is not a compressor`);
  return compressor;
}

function take(segments: string[], what: string): string {
  const segment = segments.shift();
  if (!segment) throw invalidArgument(`its ${what} is missing`);
  return segment;
}

function formatBlob(compressor: Compressor, digest: Digest): string {
  const keyword = compressor === 'identity' ? 'blobs' : `compressed-blobs/${compressor}`;
  return `${keyword}/${digest.toString()}`;
}

function inInstance(instance: string, name: string): string {
  return instance === '' ? name : `${instance}/${name}`;
}
