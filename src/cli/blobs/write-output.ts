/** Waits for a slow reader of standard output. False once it can take no more, which main.ts reports. */
export function writeOutput(data: Uint8Array | string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(data, (error) => resolve(!error)));
}
