import { failedPrecondition } from '../../../base/status-error.js';

/** The optional peer dependencies, in versions that run on every Node that clientd does. */
const LIBRARIES = {
  '@aws-sdk/client-s3': '3.1194',
  '@azure/identity': '4.13',
  '@azure/storage-blob': '12.32',
  'google-auth-library': '10',
} as const;

/** Runs `load`, which imports the library, and says how to install it if it is absent. */
export async function loadLibrary<T>(name: keyof typeof LIBRARIES, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    const isAbsent = cause instanceof Error && 'code' in cause && cause.code === 'ERR_MODULE_NOT_FOUND';
    if (!isAbsent) throw cause;
    const command = `npm install --global ${name}@${LIBRARIES[name]}`;
    throw failedPrecondition(
      `the library ${name} is not installed; put it beside clientd with "${command}", and restart clientd`,
    );
  }
}
