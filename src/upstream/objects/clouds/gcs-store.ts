import { randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { type Clock, untilAborted } from '../../../base/clock.js';
import { type StatusError, unavailable } from '../../../base/status-error.js';
import type { BucketEndpoint, GcsConfig } from '../../../config/config.js';
import type { Call } from '../../../reapi/call.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore, StoreParts } from '../object-store.js';
import { answerError, credentialError, missingBucket, transportError } from './cloud-error.js';
import { loadLibrary } from './load-library.js';
import { responseBody } from './response-body.js';
import { fitsOnePart, onlyPartOf, partsOf } from './upload-parts.js';

const DAY_MS = 86_400_000;
/** A custom time is set this share of `ttl_days` ahead, and needs no write until that moment has passed. */
const LEAD = 1 / 4;
const BUCKET_CHECK_MS = 60_000;
/** A resumable upload's "go on". */
const INCOMPLETE = 308;
const JSON_TYPE = { 'content-type': 'application/json' };
// Changing an object's metadata takes more than the read_write scope.
const SCOPE = 'https://www.googleapis.com/auth/devstorage.full_control';
const ADVICE = 'set GOOGLE_APPLICATION_CREDENTIALS, or run "gcloud auth application-default login"';

const Metadata = z.object({ size: z.coerce.number().default(0), customTime: z.string().optional() });
const Failure = z.object({ error: z.object({ message: z.string() }) });

type Authorize = () => Promise<Iterable<[string, string]>>;

interface Request {
  readonly method?: string;
  readonly headers?: Record<string, string>;
  readonly body?: string | Buffer;
}

/** Google's library finds the credentials. Its storage client cannot cancel a call, so we speak the JSON API. */
export async function openGcsStore(
  endpoint: BucketEndpoint,
  { config, clock }: StoreParts,
): Promise<ObjectStore> {
  const { gcs = {}, readOnly } = config;
  let authorize: Authorize = async () => [];
  if (!gcs.anonymous) {
    const { GoogleAuth } = await loadLibrary('google-auth-library', () => import('google-auth-library'));
    // Given no project, it runs gcloud and asks the metadata service for one. No request here uses it.
    const auth = new GoogleAuth({ scopes: SCOPE, projectId: 'unused' });
    authorize = () =>
      auth.getRequestHeaders().catch((cause: unknown) => Promise.reject(credentialError(cause, ADVICE)));
  }
  return new GcsStore(endpoint.bucket, readOnly ? { ...gcs, ttl_days: undefined } : gcs, authorize, clock);
}

async function reasonOf(response: Response): Promise<string> {
  const body: unknown = await response.json().catch(() => undefined);
  return Failure.safeParse(body).data?.error.message ?? response.statusText;
}

class GcsStore implements ObjectStore {
  private readonly objectsUrl: string;
  private readonly uploadUrl: string;
  /** By key, as last seen. 0 for an object that has none. */
  private readonly customTimesMs = new LRUCache<string, number>({ max: 20_000 });
  private bucketSeenAtMs = -Infinity;

  constructor(
    private readonly bucket: string,
    private readonly config: GcsConfig,
    private readonly authorize: Authorize,
    private readonly clock: Clock,
  ) {
    const origin = config.endpoint ?? 'https://storage.googleapis.com';
    this.objectsUrl = `${origin}/storage/v1/b/${bucket}/o`;
    this.uploadUrl = `${origin}/upload/storage/v1/b/${bucket}/o`;
  }

  async get(key: string, offset: number, call: Call): Promise<ObjectBody | undefined> {
    const headers = { 'accept-encoding': 'identity', ...(offset > 0 && { range: `bytes=${offset}-` }) };
    const response = await this.find(key, 'alt=media', { headers }, call);
    if (!response) return undefined;
    const length = response.headers.get('content-length');
    const download = {
      stream: response.body ? Readable.fromWeb(response.body) : Readable.from([]),
      contentLength: length === null ? undefined : Number(length),
      contentRange: response.headers.get('content-range') ?? undefined,
    };
    return responseBody(download, offset, call);
  }

  async head(key: string, call: Call): Promise<ObjectInfo | undefined> {
    const response = await this.find(key, 'fields=size,customTime', {}, call);
    return response && this.remember(key, response, call);
  }

  async put(key: string, content: ObjectContent, call: Call): Promise<void> {
    const metadata = JSON.stringify({ name: key, customTime: this.nextCustomTime() });
    const response = fitsOnePart(content)
      ? await this.putWhole(metadata, await onlyPartOf(content), call)
      : await this.putInParts(metadata, content, call);
    if (!response.ok) throw await this.explain(response, call);
    await this.remember(key, response, call);
  }

  async touch(key: string, call: Call): Promise<void> {
    const customTime = this.nextCustomTime();
    if (customTime === undefined) return;
    const isFresh = (): boolean => (this.customTimesMs.get(key) ?? 0) > this.clock.nowMs();
    // Someone else may have renewed it, and a read costs a tenth of a write.
    if (isFresh() || !(await this.head(key, call)) || isFresh()) return;
    const request = { method: 'PATCH', headers: JSON_TYPE, body: JSON.stringify({ customTime }) };
    const response = await this.find(key, 'fields=size,customTime', request, call);
    if (response) await this.remember(key, response, call);
  }

  async probe(call: Call): Promise<void> {
    await this.head('probe', call);
  }

  /** The connections of `fetch` are shared by the process, and close when idle. */
  close(): void {}

  private nextCustomTime(): string | undefined {
    const { ttl_days: days } = this.config;
    return days === undefined ? undefined : new Date(this.clock.nowMs() + days * DAY_MS * LEAD).toISOString();
  }

  private putWhole(metadata: string, bytes: Buffer, call: Call): Promise<Response> {
    const boundary = randomUUID();
    const open = (type: string): string => `--${boundary}\r\nContent-Type: ${type}\r\n\r\n`;
    const body = Buffer.concat([
      Buffer.from(`${open('application/json')}${metadata}\r\n${open('application/octet-stream')}`),
      bytes,
      Buffer.from(`\r\n--${boundary}--\r\n`),
    ]);
    const headers = { 'content-type': `multipart/related; boundary=${boundary}` };
    return this.send(`${this.uploadUrl}?uploadType=multipart`, { method: 'POST', headers, body }, call);
  }

  /** Gives the last answer. */
  private async putInParts(metadata: string, content: ObjectContent, call: Call): Promise<Response> {
    const start = { method: 'POST', headers: JSON_TYPE, body: metadata };
    let response = await this.send(`${this.uploadUrl}?uploadType=resumable`, start, call);
    const location = response.headers.get('location');
    if (!response.ok) return response;
    if (!location) throw unavailable('the server began an upload without saying where it goes');
    // Only its query is taken, so that the token goes to no other server.
    const url = `${this.uploadUrl}${new URL(location, this.uploadUrl).search}`;
    let offset = 0;
    for await (const body of partsOf(content)) {
      await response.body?.cancel();
      const last = offset + body.length - 1;
      const headers = { 'content-range': `bytes ${offset}-${last}/${content.sizeBytes}` };
      response = await this.send(url, { method: 'PUT', headers, body }, call);
      offset = last + 1;
      if (response.status !== INCOMPLETE) break;
      if (response.headers.get('range') !== `bytes=0-${last}`)
        throw unavailable('the server kept only some of a part');
    }
    if (response.ok && offset < content.sizeBytes) throw unavailable('the server ended the upload early');
    return response;
  }

  private async remember(key: string, response: Response, call: Call): Promise<ObjectInfo> {
    try {
      const { size, customTime } = Metadata.parse(await response.json());
      if (this.config.ttl_days) this.customTimesMs.set(key, customTime ? Date.parse(customTime) : 0);
      return { sizeBytes: size };
    } catch (cause) {
      throw transportError(cause, call);
    }
  }

  /** Nothing if the bucket is there and lacks the object. */
  private async find(
    key: string,
    query: string,
    request: Request,
    call: Call,
  ): Promise<Response | undefined> {
    const response = await this.send(`${this.objectsUrl}/${encodeURIComponent(key)}?${query}`, request, call);
    if (response.ok) return response;
    if (response.status !== 404) throw await this.explain(response, call);
    const reason = await reasonOf(response);
    if (/bucket does not exist/i.test(reason)) throw missingBucket(this.bucket);
    if (!reason.startsWith('No such object')) await this.checkBucket(call);
    return undefined;
  }

  /** For a 404 that does not say what is absent. Listing takes fewer rights than reading the bucket's metadata. */
  private async checkBucket(call: Call): Promise<void> {
    if (this.clock.nowMs() - this.bucketSeenAtMs < BUCKET_CHECK_MS) return;
    const response = await this.send(`${this.objectsUrl}?maxResults=1&prefix=probe`, {}, call);
    const reason = await reasonOf(response);
    if (response.status === 404) throw missingBucket(this.bucket);
    if (!response.ok && response.status !== 403) throw answerError(response.status, reason);
    this.bucketSeenAtMs = this.clock.nowMs();
  }

  private async explain(response: Response, call: Call): Promise<StatusError> {
    const reason = await reasonOf(response);
    if (response.status === 404) await this.checkBucket(call);
    return answerError(response.status, reason);
  }

  private async send(url: string, request: Request, call: Call): Promise<Response> {
    const { signal } = call;
    try {
      const headers = {
        ...Object.fromEntries(await untilAborted(this.authorize(), signal)),
        ...request.headers,
      };
      return await fetch(url, { ...request, headers, signal, redirect: 'manual' });
    } catch (cause) {
      throw transportError(cause, call);
    }
  }
}
