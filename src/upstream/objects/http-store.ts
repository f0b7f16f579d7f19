import { type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { Code, StatusError, failedPrecondition, quote, unavailable } from '../../base/status-error.js';
import type { HttpEndpoint } from '../../config/config.js';
import { hostAndPort } from '../../config/host-and-port.js';
import type { Call } from '../../reapi/call.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import type { Grant } from '../credentials/cluster-credentials.js';
import { HttpAgent } from './http-agent.js';
import { objectKey } from './object-keys.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore, StoreParts } from './object-store.js';

const MAX_DISCARDED_BYTES = 64 * 1024;

const CODES = new Map<number, Code>([
  [401, Code.UNAUTHENTICATED],
  [403, Code.PERMISSION_DENIED],
  [408, Code.UNAVAILABLE],
  [413, Code.INVALID_ARGUMENT],
  [429, Code.UNAVAILABLE],
  [501, Code.FAILED_PRECONDITION],
  [507, Code.RESOURCE_EXHAUSTED],
]);

interface Question {
  readonly method: 'GET' | 'HEAD' | 'PUT';
  readonly key: string;
  readonly headers?: OutgoingHttpHeaders;
  readonly bytes?: ObjectContent['bytes'];
}

/** A Bazel HTTP cache: GET, HEAD and PUT below one URL. Redirects are not followed, so credentials go nowhere else. */
export class HttpStore implements ObjectStore {
  private readonly agent: HttpAgent;

  constructor(
    private readonly endpoint: HttpEndpoint,
    private readonly parts: StoreParts,
  ) {
    this.agent = new HttpAgent(endpoint, parts);
  }

  async get(key: string, offset: number, call: Call): Promise<ObjectBody | undefined> {
    const headers = offset > 0 ? { range: `bytes=${offset}-` } : {};
    const response = await this.ask({ method: 'GET', key, headers }, call);
    if (!response) return undefined;
    // Many caches ignore a range.
    if (response.statusCode !== 206)
      return { sizeBytes: lengthOf(response), chunks: this.bodyOf(response, offset) };
    const [, start, total] =
      /^bytes (\d+)-\d+\/(?:(\d+)|\*)$/.exec(response.headers['content-range'] ?? '') ?? [];
    if (Number(start) !== offset) throw failedPrecondition(`GET /${key} was answered with the wrong range`);
    return { sizeBytes: total === undefined ? undefined : Number(total), chunks: this.bodyOf(response, 0) };
  }

  async head(key: string, call: Call): Promise<ObjectInfo | undefined> {
    const response = await this.ask({ method: 'HEAD', key }, call);
    if (!response) return undefined;
    await discard(response);
    // Some servers give the length of the answer, and not of the object.
    return { sizeBytes: lengthOf(response) || undefined };
  }

  async put(key: string, { sizeBytes, bytes }: ObjectContent, call: Call): Promise<void> {
    const headers = { 'content-length': sizeBytes, 'content-type': 'application/octet-stream' };
    const response = await this.ask({ method: 'PUT', key, headers, bytes }, call);
    if (response) await discard(response);
  }

  async probe(call: Call): Promise<void> {
    const key = objectKey(this.endpoint, 'cas', DigestFunction.SHA256.emptyHash);
    // A credential helper that fails for want of the network must not pass for an answer.
    await this.parts.credentials.grant(call).catch(async (cause) => {
      await discard(await this.send({ method: 'HEAD', key }, undefined, call));
      throw cause;
    });
    await this.head(key, call);
  }

  disconnect(): void {
    this.agent.dropIdle();
  }

  close(): void {
    this.agent.destroy();
  }

  /** Gives a response that tells of success, or nothing for an absent object. */
  private async ask(question: Question, call: Call, renewed?: Grant): Promise<IncomingMessage | undefined> {
    const { credentials } = this.parts;
    const grant = renewed ?? (await credentials.grant(call));
    const response = await this.send(question, grant, call);
    const { statusCode: status = 0, statusMessage = '' } = response;
    const isSuccess = status >= 200 && status < 300;
    if (isSuccess || isAbsence(question, status)) {
      credentials.record(grant, 'accepted');
      return isSuccess ? response : void (await discard(response));
    }
    await discard(response);
    const code = CODES.get(status) ?? (status >= 500 ? Code.UNAVAILABLE : Code.FAILED_PRECONDITION);
    const reason = quote(credentials.redact(statusMessage, grant));
    const message = `${question.method} /${question.key} was answered with HTTP ${status} ${reason}`;
    if (status !== 401 && status !== 403) throw new StatusError(code, message + adviceOn(status));

    // A token that may not write can still read.
    if (status === 401) credentials.record(grant, 'refused');
    const fresh = renewed ? undefined : await credentials.refresh(grant, call);
    const isRepeatable = question.bytes === undefined || question.bytes instanceof Uint8Array;
    if (fresh && isRepeatable) return this.ask(question, call, fresh);
    if (fresh && status === 401)
      throw unavailable('the credentials were refused and have been renewed; try again');
    throw new StatusError(code, `${message}; ${credentials.advice(grant, code)}`);
  }

  private send(
    { method, key, headers, bytes }: Question,
    grant: Grant | undefined,
    { signal }: Call,
  ): Promise<IncomingMessage> {
    const { host, port, tls } = this.endpoint;
    const granted = [...(grant?.headers ?? [])].map(([name, values]) => [name, [...values]] as const);
    const all = {
      'user-agent': 'clientd',
      ...Object.fromEntries(granted),
      ...headers,
      host: hostAndPort(this.endpoint).replace(tls ? /:443$/ : /:80$/, ''),
      'accept-encoding': 'identity',
    };
    return new Promise((resolve, reject) => {
      const outgoing = request({
        agent: this.agent,
        host,
        port,
        method,
        path: `/${key}`,
        headers: all,
        signal,
      });
      outgoing.on('error', (cause) => reject(this.agent.explain(cause)));
      outgoing.on('response', (response) => {
        // After an early answer, the rest of the body is not wanted.
        response.on('error', () => {}).once('end', () => outgoing.writableEnded || outgoing.destroy());
        resolve(response);
      });
      if (bytes === undefined || bytes instanceof Uint8Array) outgoing.end(bytes);
      else pipeline(bytes, outgoing).catch((cause) => reject(this.agent.explain(cause)));
    });
  }

  private async *bodyOf(response: IncomingMessage, skipBytes: number): AsyncIterable<Uint8Array> {
    try {
      for await (const chunk of response as AsyncIterable<Buffer>) {
        // An empty chunk still shows progress.
        yield chunk.subarray(skipBytes);
        skipBytes = Math.max(0, skipBytes - chunk.length);
      }
    } catch (cause) {
      throw this.agent.explain(cause).during('the download broke off');
    }
  }
}

function isAbsence({ method, key }: Question, status: number): boolean {
  // A server that knows only Bazel's paths, as bazel-remote does, calls any other a bad request.
  return method !== 'PUT' && (status === 404 || (status === 400 && /(^|\/)cas\.v2\/\w+$/.test(key)));
}

function adviceOn(status: number): string {
  if (status >= 300 && status < 400) return '; redirects are not followed, so give the final URL';
  return status === 404 || status === 405
    ? "; check the URL's path, and that the server takes PUT there"
    : '';
}

function lengthOf({ headers }: IncomingMessage): number | undefined {
  return headers['content-length'] === undefined ? undefined : Number(headers['content-length']);
}

/** Frees the connection for the next request. */
function discard(response: IncomingMessage): Promise<void> {
  let sizeBytes = 0;
  return new Promise((resolve) => {
    if (response.destroyed) resolve();
    response.once('close', resolve).on('data', (chunk: Buffer) => {
      if ((sizeBytes += chunk.length) > MAX_DISCARDED_BYTES) response.destroy();
    });
  });
}
