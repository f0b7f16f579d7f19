import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

const { SIGINT, SIGKILL, SIGTERM } = constants.signals;
// A signal that will end a process shows as a pending SIGKILL. The other two are for programs that catch them.
const STOPPING_SIGNALS = (1 << (SIGINT - 1)) | (1 << (SIGKILL - 1)) | (1 << (SIGTERM - 1));

/** Whether a signal that asks a thread to end waits to be delivered to it. If we cannot see, we assume so. */
export function isBeingStopped(pid: number): boolean {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    const masks = [...status.matchAll(/^(?:SigPnd|ShdPnd):\s*\w*(\w{4})$/gm)];
    return masks.some(([, low = '0']) => (parseInt(low, 16) & STOPPING_SIGNALS) !== 0);
  } catch {
    return true;
  }
}
