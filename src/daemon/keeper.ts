import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import koffi from 'koffi';
import { bindDatagramSocket, receiveMessage } from '../fuse/unix-socket.js';
import { MOUNT_FD_NAME } from './service-manager.js';

/** This many short runs in a row are a crash loop, in which an error serves the mount's users better than a wait. */
const MAX_SHORT_RUNS = 20;
const SHORT_RUN_MS = 3000;
/** The daemon gives itself 20 s. */
const STOP_TIMEOUT_MS = 22_000;

export interface KeeperOptions {
  readonly cacheDirectory: string;
  /** Serves in the foreground. */
  readonly command: readonly string[];
  /** An exit code that says another try is of no use. */
  readonly finalExitCode: number;
  readonly warn: (message: string) => void;
}

/** Does for a daemon in the background what systemd would: holds its mount's descriptor, and starts it again. */
export class Keeper {
  private daemon: ChildProcess | undefined;
  private mountFd: number | undefined;
  private wasEverReady = false;
  private wish: 'stop' | 'restart' | undefined;

  constructor(private readonly options: KeeperOptions) {}

  /** Gives the last daemon's exit code. By then the mount is dead. */
  async run(): Promise<number> {
    // No longer than the daemon's own socket's path, which is known to fit.
    const path = join(this.options.cacheDirectory, 'keep');
    rmSync(path, { force: true });
    const socket = bindDatagramSocket(path);
    const poll = koffi.node.poll(socket, { readable: true }, () => this.receive(socket));
    try {
      return await this.keepRunning(path, socket);
    } finally {
      poll.close();
      closeSync(socket);
      rmSync(path, { force: true });
      this.holdMount(undefined);
    }
  }

  request(wish: 'stop' | 'restart'): void {
    if (this.wish !== 'stop') this.wish = wish;
    const { daemon } = this;
    daemon?.kill('SIGTERM');
    setTimeout(() => daemon?.kill('SIGKILL'), STOP_TIMEOUT_MS).unref();
  }

  private async keepRunning(path: string, socket: number): Promise<number> {
    const { finalExitCode, warn } = this.options;
    for (let shortRuns = 0; ;) {
      const startMs = performance.now();
      this.daemon = this.startDaemon(path);
      const [code, signal] = (await once(this.daemon, 'exit')) as [number | null, string | null];
      this.receive(socket);
      if (this.wish === 'restart') {
        this.wish = undefined;
        continue;
      }
      if (this.wish || !this.wasEverReady || code === 0 || code === finalExitCode) return code ?? 1;
      shortRuns = performance.now() - startMs < SHORT_RUN_MS ? shortRuns + 1 : 0;
      const isLooping = shortRuns >= MAX_SHORT_RUNS;
      warn(
        `the daemon ended with ${signal ?? code}; ${isLooping ? 'it keeps doing so, and stays down' : 'starting it again'}`,
      );
      if (isLooping) return 1;
    }
  }

  private startDaemon(path: string): ChildProcess {
    const passed = this.mountFd === undefined ? [] : [this.mountFd];
    const variables = {
      LISTEN_FDS: String(passed.length),
      LISTEN_FDNAMES: passed.length > 0 ? MOUNT_FD_NAME : '',
    };
    return spawn('/bin/sh', ['-c', 'LISTEN_PID=$$ exec "$@"', 'sh', ...this.options.command], {
      env: { ...process.env, ...variables, NOTIFY_SOCKET: path, FDSTORE: '1' },
      stdio: ['ignore', 'ignore', 'inherit', ...passed],
    });
  }

  private receive(socket: number): void {
    for (let message = receiveMessage(socket); message; message = receiveMessage(socket)) {
      const assignments = message.text.split('\n');
      this.wasEverReady ||= assignments.includes('READY=1');
      if (message.fd !== undefined || assignments.includes('FDSTOREREMOVE=1')) this.holdMount(message.fd);
    }
  }

  private holdMount(fd: number | undefined): void {
    if (this.mountFd !== undefined) closeSync(this.mountFd);
    this.mountFd = fd;
  }
}
