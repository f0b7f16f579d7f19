import { spawn } from 'node:child_process';
import { unauthenticated } from '../../base/status-error.js';

const MAX_OUTPUT_BYTES = 256 * 1024;
/** A helper may leave an agent running that keeps its output open. */
const OUTPUT_GRACE_MS = 250;

/** Runs `PROGRAM get` and gives its output. Its standard error is dropped, since that can hold a token too. */
export function runHelper(
  program: string,
  input: string,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<string> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    // `spawn` blocks the loop until `exec`, so the shell looks for the program, which may be in the mount.
    const child = spawn('/bin/sh', ['-c', 'exec "$0" get', program], {
      cwd: '/',
      detached: true,
      stdio: ['pipe', 'pipe', 'ignore'],
    });
    const chunks: Buffer[] = [];
    let outputBytes = 0;
    let timer = setTimeout(() => kill(`gave no answer in ${timeoutMs} ms`), timeoutMs);
    const stop = (): void => kill('was stopped with clientd');
    const finish = (problem?: string): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', stop);
      child.stdout?.destroy();
      if (problem) reject(unauthenticated(problem));
      else resolve(Buffer.concat(chunks).toString());
    };
    const kill = (problem: string): void => {
      const isRunning = child.exitCode === null && child.signalCode === null;
      try {
        // Its whole group, so that no child of a script is left.
        if (child.pid !== undefined && isRunning) process.kill(-child.pid, 'SIGKILL');
      } catch {
        // It has just ended.
      }
      child.unref();
      finish(problem);
    };
    signal.addEventListener('abort', stop);
    child.on('error', (error) => finish(`could not be started (${error.message})`));
    child.on('exit', (code, signalName) => {
      clearTimeout(timer);
      if (code === 0) timer = setTimeout(() => setImmediate(finish), OUTPUT_GRACE_MS);
      else if (code === 126 || code === 127) finish(`was not found or cannot be run (exit code ${code})`);
      else finish(code === null ? `was ended by ${signalName}` : `failed with exit code ${code}`);
    });
    child.on('close', () => finish());
    child.stdout?.on('data', (chunk: Buffer) => {
      outputBytes += chunk.length;
      if (outputBytes > MAX_OUTPUT_BYTES) kill(`wrote over ${MAX_OUTPUT_BYTES} bytes`);
      else chunks.push(chunk);
    });
    // It need not read its input.
    child.stdin?.on('error', () => {}).end(input);
  });
}
