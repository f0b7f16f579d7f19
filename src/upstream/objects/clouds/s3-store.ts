import type { Readable } from 'node:stream';
import type { CompletedPart, S3, S3ClientConfig, S3ServiceException } from '@aws-sdk/client-s3';
import { untilAborted } from '../../../base/clock.js';
import { Code, type StatusError } from '../../../base/status-error.js';
import type { BucketEndpoint, S3Config } from '../../../config/config.js';
import type { Call } from '../../../reapi/call.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore } from '../object-store.js';
import { answerError, credentialError, missingBucket, transportError } from './cloud-error.js';
import { loadLibrary } from './load-library.js';
import { responseBody } from './response-body.js';
import { fitsOnePart, onlyPartOf, partsOf } from './upload-parts.js';

const ABORT_UPLOAD_TIMEOUT_MS = 5000;

/** Failures whose HTTP status misleads. */
const CODES = new Map<string, Code>([
  ['ExpiredToken', Code.UNAUTHENTICATED],
  ['InvalidAccessKeyId', Code.UNAUTHENTICATED],
  ['InvalidToken', Code.UNAUTHENTICATED],
  ['SignatureDoesNotMatch', Code.UNAUTHENTICATED],
  ['RequestTimeout', Code.UNAVAILABLE],
  ['NoSuchUpload', Code.UNAVAILABLE],
  ['XMinioAdminBucketQuotaExceeded', Code.RESOURCE_EXHAUSTED],
]);

const isNamed = (cause: unknown, name: string): boolean => cause instanceof Error && cause.name === name;

export async function openS3Store(endpoint: BucketEndpoint, config: S3Config = {}): Promise<ObjectStore> {
  const sdk = await loadLibrary('@aws-sdk/client-s3', () => import('@aws-sdk/client-s3'));
  const { pathStyle, ...named } = config;
  // The caller bounds the calls.
  const agent = { keepAlive: true, maxSockets: Infinity };
  const options: S3ClientConfig = {
    ...named,
    forcePathStyle: pathStyle ?? config.endpoint !== undefined,
    followRegionRedirects: true,
    maxAttempts: 1,
    // Many servers that speak S3 lack the newer checksums. The signature covers the body's SHA-256.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    requestHandler: { httpAgent: agent, httpsAgent: agent },
  };
  const region = await new sdk.S3(options).config.region().catch(() => 'us-east-1');
  return new S3Store(new sdk.S3({ ...options, region }), endpoint);
}

class S3Store implements ObjectStore {
  constructor(
    private readonly client: S3,
    private readonly endpoint: BucketEndpoint,
  ) {}

  async get(key: string, offset: number, call: Call): Promise<ObjectBody | undefined> {
    try {
      const request = { ...this.at(key), ...(offset > 0 && { Range: `bytes=${offset}-` }) };
      const answer = await this.send(call, (options) => this.client.getObject(request, options));
      const { ContentLength: contentLength, ContentRange: contentRange } = answer;
      return responseBody({ stream: answer.Body as Readable, contentLength, contentRange }, offset, call);
    } catch (cause) {
      if (isNamed(cause, 'NoSuchKey')) return undefined;
      throw this.explain(cause, call);
    }
  }

  /** A GET of one byte: the answer to a HEAD has no body, and so cannot say whether the key or the bucket is absent. */
  async head(key: string, call: Call): Promise<ObjectInfo | undefined> {
    try {
      const request = { ...this.at(key), Range: 'bytes=0-0' };
      const answer = await this.send(call, (options) => this.client.getObject(request, options));
      const stream = (answer.Body as Readable).on('error', () => {});
      const total = answer.ContentRange?.split('/')[1];
      if (total === undefined) stream.destroy();
      else stream.resume();
      return { sizeBytes: total === undefined ? answer.ContentLength : Number(total) };
    } catch (cause) {
      if (isNamed(cause, 'NoSuchKey')) return undefined;
      if (isNamed(cause, 'InvalidRange')) return { sizeBytes: 0 };
      throw this.explain(cause, call);
    }
  }

  async put(key: string, content: ObjectContent, call: Call): Promise<void> {
    try {
      if (!fitsOnePart(content)) return await this.putInParts(key, content, call);
      const request = { ...this.at(key), Body: await onlyPartOf(content) };
      await this.send(call, (options) => this.client.putObject(request, options));
    } catch (cause) {
      throw this.explain(cause, call);
    }
  }

  async probe(call: Call): Promise<void> {
    await this.head(`${this.endpoint.prefix}/probe`.replace(/^\//, ''), call);
  }

  disconnect(): void {
    this.client.destroy();
  }

  close(): void {
    this.client.destroy();
  }

  private async putInParts(key: string, content: ObjectContent, call: Call): Promise<void> {
    const { client } = this;
    const { UploadId } = await this.send(call, (options) =>
      client.createMultipartUpload(this.at(key), options),
    );
    const upload = { ...this.at(key), UploadId };
    try {
      const Parts: CompletedPart[] = [];
      for await (const Body of partsOf(content)) {
        const part = { ...upload, PartNumber: Parts.length + 1, Body };
        const { ETag } = await this.send(call, (options) => client.uploadPart(part, options));
        Parts.push({ ETag, PartNumber: part.PartNumber });
      }
      const whole = { ...upload, MultipartUpload: { Parts } };
      await this.send(call, (options) => client.completeMultipartUpload(whole, options));
    } catch (cause) {
      // Parts that are left behind are billed. The call may be over, so this has a time of its own.
      const abortSignal = AbortSignal.timeout(ABORT_UPLOAD_TIMEOUT_MS);
      const removal = client.abortMultipartUpload(upload, { abortSignal });
      await untilAborted(removal, call.signal).catch(() => {});
      throw cause;
    }
  }

  private at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.endpoint.bucket, Key: key };
  }

  /** The library's search for credentials does not watch the signal. */
  private send<T>(
    { signal }: Call,
    request: (options: { abortSignal: AbortSignal }) => Promise<T>,
  ): Promise<T> {
    return untilAborted(request({ abortSignal: signal }), signal);
  }

  private explain(cause: unknown, call: Call): StatusError {
    if (isNamed(cause, 'NoSuchBucket')) return missingBucket(this.endpoint.bucket);
    if (isNamed(cause, 'CredentialsProviderError') || isNamed(cause, 'TokenProviderError'))
      return credentialError(
        cause,
        'set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or log in to a profile',
      );
    const { $metadata, name = '', message } = cause as Partial<S3ServiceException>;
    const status = $metadata?.httpStatusCode;
    if (status === undefined || status < 300) return transportError(cause, call);
    // Without that right, S3 answers so for every absent object.
    const hint = name === 'AccessDenied' ? ' (reading needs s3:ListBucket too)' : '';
    return answerError(status, `${name}${hint}: ${message}`, CODES.get(name));
  }
}
