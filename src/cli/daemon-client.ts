import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import type * as grpc from '@grpc/grpc-js';
import { Code, StatusError, errnoOf, toCode } from '../base/status-error.js';
import { checkSocketPath, findLocations } from '../config/locations.js';
import type { admin } from '../reapi/messages.js';
import type { Method } from '../reapi/methods.js';

const STATUS_TIMEOUT_MS = 15_000;
const NOT_RUNNING = 'ENOTCONN';

type ClientMethod<Request, Response> = Method<Request, unknown, never, Response>;

export interface CallOptions {
  readonly timeoutMs?: number;
}

export function isNotRunning(error: unknown): boolean {
  return errnoOf(error) === NOT_RUNNING;
}

/** The socket's place does not depend on the config, so a daemon can be reached while its config is broken. */
export function defaultSocketPath(): string {
  return checkSocketPath(join(findLocations(process.env).cacheDirectory, 'grpc'));
}

/** Calls the running daemon. Failures are StatusErrors. */
export class DaemonClient {
  private constructor(
    readonly socketPath: string,
    private readonly client: grpc.Client,
    private readonly newMetadata: () => grpc.Metadata,
  ) {}

  /** Fails, with the way to start one, if no daemon listens. */
  static async connect(socketPath = defaultSocketPath()): Promise<DaemonClient> {
    const probe = connect(socketPath);
    try {
      await once(probe, 'connect');
    } catch (cause) {
      if (errnoOf(cause) !== 'ENOENT' && errnoOf(cause) !== 'ECONNREFUSED') throw cause;
      const message = `the daemon is not running (nothing listens at ${socketPath}); run "clientd start"`;
      throw new StatusError(Code.UNAVAILABLE, message, { errno: NOT_RUNNING });
    } finally {
      probe.destroy();
    }
    const { Client, Metadata, credentials } = await import('@grpc/grpc-js');
    const client = new Client(`unix:${socketPath}`, credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.max_receive_message_length': -1,
    });
    return new DaemonClient(socketPath, client, () => new Metadata());
  }

  /** Connects for the length of `use`. */
  static async with<T>(use: (daemon: DaemonClient) => Promise<T>, socketPath?: string): Promise<T> {
    const daemon = await DaemonClient.connect(socketPath);
    try {
      return await use(daemon);
    } finally {
      daemon.close();
    }
  }

  async status(probesClusters = false, timeoutMs = STATUS_TIMEOUT_MS): Promise<admin.Status> {
    const { Admin } = await import('../reapi/admin-methods.js');
    return this.unary(Admin.getStatus, { probesClusters }, { timeoutMs });
  }

  unary<Request, Response>(
    { path, requestSerialize, responseDeserialize }: ClientMethod<Request, Response>,
    request: NoInfer<Request>,
    options: CallOptions = {},
  ): Promise<Response> {
    return new Promise((resolve, reject) => {
      const done = (error: grpc.ServiceError | null, response?: Response): void =>
        error ? reject(explain(error)) : resolve(response as Response);
      const settings = settingsOf(options);
      this.client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request,
        this.newMetadata(),
        settings,
        done,
      );
    });
  }

  async *stream<Request, Response>(
    { path, requestSerialize, responseDeserialize }: ClientMethod<Request, Response>,
    request: NoInfer<Request>,
    options: CallOptions = {},
  ): AsyncIterable<Response> {
    const settings = settingsOf(options);
    const call = this.client.makeServerStreamRequest(
      path,
      requestSerialize,
      responseDeserialize,
      request,
      this.newMetadata(),
      settings,
    );
    // A cancelled call reports so after we have stopped listening.
    call.on('error', () => {});
    try {
      for await (const response of call) yield response as Response;
    } catch (error) {
      throw explain(error as grpc.ServiceError);
    } finally {
      call.cancel();
    }
  }

  close(): void {
    this.client.close();
  }
}

/** Nothing if no daemon listens. One that listens and does not answer is an error. */
export async function tryStatus(socketPath?: string, timeoutMs?: number): Promise<admin.Status | undefined> {
  try {
    return await DaemonClient.with((daemon) => daemon.status(false, timeoutMs), socketPath);
  } catch (error) {
    if (isNotRunning(error)) return undefined;
    throw error;
  }
}

function settingsOf({ timeoutMs }: CallOptions): grpc.CallOptions {
  return timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs };
}

function explain({ code, details }: grpc.ServiceError): StatusError {
  const isOurDeadline = toCode(code) === Code.DEADLINE_EXCEEDED && details.startsWith('Deadline exceeded');
  return new StatusError(toCode(code), isOurDeadline ? 'the daemon did not answer in time' : details);
}
