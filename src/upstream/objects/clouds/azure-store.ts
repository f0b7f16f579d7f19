import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import type { BlockBlobClient, ContainerClient, RestError } from '@azure/storage-blob';
import { Code, type StatusError, failedPrecondition } from '../../../base/status-error.js';
import type { AzureConfig, BucketEndpoint } from '../../../config/config.js';
import type { Call } from '../../../reapi/call.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore } from '../object-store.js';
import { answerError, credentialError, missingBucket, transportError } from './cloud-error.js';
import { loadLibrary } from './load-library.js';
import { responseBody } from './response-body.js';
import { fitsOnePart, onlyPartOf, partsOf } from './upload-parts.js';

const ADVICE = 'set AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN, or run "az login"';

export async function openAzureStore(
  endpoint: BucketEndpoint,
  config: AzureConfig = {},
): Promise<ObjectStore> {
  return new AzureStore(await openContainer(endpoint.bucket, config, process.env), endpoint);
}

async function openContainer(
  name: string,
  config: AzureConfig,
  env: NodeJS.ProcessEnv,
): Promise<ContainerClient> {
  const sdk = await loadLibrary('@azure/storage-blob', () => import('@azure/storage-blob'));
  const options = { retryOptions: { maxTries: 1 } };
  // It names an account and a server of its own, so it yields to a config that names either.
  if (env.AZURE_STORAGE_CONNECTION_STRING && !config.account && !config.endpoint) {
    try {
      return new sdk.ContainerClient(env.AZURE_STORAGE_CONNECTION_STRING, name, options);
    } catch {
      throw credentialError('AZURE_STORAGE_CONNECTION_STRING is malformed', 'copy it again');
    }
  }
  const account = config.account ?? env.AZURE_STORAGE_ACCOUNT;
  if (!account) throw failedPrecondition('no storage account is named; set "azblob.account" in the config');
  const url = `${config.endpoint ?? `https://${account}.blob.core.windows.net`}/${name}`;
  if (env.AZURE_STORAGE_KEY)
    return new sdk.ContainerClient(
      url,
      new sdk.StorageSharedKeyCredential(account, env.AZURE_STORAGE_KEY),
      options,
    );
  if (env.AZURE_STORAGE_SAS_TOKEN)
    return new sdk.ContainerClient(
      `${url}?${env.AZURE_STORAGE_SAS_TOKEN.replace(/^\?/, '')}`,
      undefined,
      options,
    );
  if (!url.startsWith('https:')) throw credentialError('a token is sent only over https://', ADVICE);
  const identity = await loadLibrary('@azure/identity', () => import('@azure/identity'));
  return new sdk.ContainerClient(url, new identity.DefaultAzureCredential(), options);
}

/** Azure names the cause in a header, so that a HEAD has it too. */
function reasonOf(cause: unknown): string | undefined {
  const { response, code } = cause as Partial<RestError>;
  return response?.headers.get('x-ms-error-code') ?? code;
}

class AzureStore implements ObjectStore {
  constructor(
    private readonly container: ContainerClient,
    private readonly endpoint: BucketEndpoint,
  ) {}

  async get(key: string, offset: number, call: Call): Promise<ObjectBody | undefined> {
    try {
      const options = { abortSignal: call.signal, maxRetryRequests: 0 };
      const answer = await this.blob(key).download(offset, undefined, options);
      const { contentLength, contentRange } = answer;
      const stream = answer.readableStreamBody as Readable;
      return responseBody({ stream, contentLength, contentRange }, offset, call);
    } catch (cause) {
      if (reasonOf(cause) === 'BlobNotFound') return undefined;
      throw this.explain(cause, call);
    }
  }

  async head(key: string, call: Call): Promise<ObjectInfo | undefined> {
    try {
      return { sizeBytes: (await this.blob(key).getProperties({ abortSignal: call.signal })).contentLength };
    } catch (cause) {
      if (reasonOf(cause) === 'BlobNotFound') return undefined;
      throw this.explain(cause, call);
    }
  }

  async put(key: string, content: ObjectContent, call: Call): Promise<void> {
    const blob = this.blob(key);
    const options = { abortSignal: call.signal };
    try {
      if (fitsOnePart(content)) {
        await blob.upload(await onlyPartOf(content), content.sizeBytes, options);
        return;
      }
      // Random, so that two writers of one key cannot mix their blocks.
      const ids: string[] = [];
      for await (const part of partsOf(content)) {
        const id = btoa(randomUUID());
        await blob.stageBlock(id, part, part.length, options);
        ids.push(id);
      }
      await blob.commitBlockList(ids, options);
    } catch (cause) {
      throw this.explain(cause, call);
    }
  }

  async probe(call: Call): Promise<void> {
    await this.head('probe', call);
  }

  /** The library's connections are shared by the process, and close when idle. */
  close(): void {}

  private blob(key: string): BlockBlobClient {
    return this.container.getBlockBlobClient(key);
  }

  private explain(cause: unknown, call: Call): StatusError {
    const { statusCode, name = '' } = cause as Partial<RestError>;
    if (/Authentication|CredentialUnavailable/.test(name)) return credentialError(cause, ADVICE);
    if (statusCode === undefined || statusCode < 300) return transportError(cause, call);
    const reason = reasonOf(cause) ?? 'no reason given';
    if (reason === 'ContainerNotFound') return missingBucket(this.endpoint.bucket, 'container');
    // Another writer of the key finished first, which discards our blocks.
    return answerError(statusCode, reason, reason === 'InvalidBlockList' ? Code.UNAVAILABLE : undefined);
  }
}
