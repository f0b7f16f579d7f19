import { spawn } from 'node:child_process';

export interface Outcome {
  /** Nothing if it ran out of time. */
  readonly exitCode: number | undefined;
  readonly stderr: string;
}

export interface ProgramOptions {
  readonly timeoutMs: number;
  /** Becomes the program's descriptor 3. */
  readonly fd?: number;
  readonly env?: Readonly<Record<string, string>>;
}

/** Runs a short program that may touch the mount. One that is stuck there cannot be killed, so it is left. */
export function runProgram(
  command: string,
  args: readonly string[],
  options: ProgramOptions,
): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    const child = spawn(command, args, {
      cwd: '/',
      env: { ...process.env, LC_ALL: 'C', ...options.env },
      stdio: ['ignore', 'ignore', 'pipe', options.fd ?? 'ignore'],
    });
    let stderr = '';
    child.stderr?.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(0, 4096)));
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      child.stderr?.destroy();
      child.unref();
      resolve({ exitCode: undefined, stderr });
    }, options.timeoutMs);
    child.on('error', (error) => {
      clearTimeout(timer);
      reject(error);
    });
    child.on('close', (exitCode) => {
      clearTimeout(timer);
      resolve({ exitCode: exitCode ?? 1, stderr: stderr.trim() });
    });
  });
}
