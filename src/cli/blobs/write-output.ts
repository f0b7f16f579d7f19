import { errnoOf } from '../../base/status-error.js';

/** Waits for a slow reader of standard output. False once the reader has left, as `head` does. */
export function writeOutput(data: Uint8Array | string): Promise<boolean> {
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error) =>
      error && errnoOf(error) !== 'EPIPE' ? reject(error) : resolve(!error),
    );
  });
}
