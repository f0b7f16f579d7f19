import { lstatSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const MS_PER_TICK = 10;

/** The fields of a `stat` file in /proc, from the state on. */
const statOf = (path) => readFileSync(`${path}/stat`, 'utf8').split(') ').at(-1).split(' ');

/** With the children that it has waited for. */
export function cpuMsOf(pid) {
  const ticks = statOf(`/proc/${pid}`).slice(11, 15);
  return ticks.reduce((sum, count) => sum + Number(count), 0) * MS_PER_TICK;
}

/** As `du` counts: allocated blocks, those of folders too. */
function diskBytesOf(path) {
  const stat = lstatSync(path);
  const names = stat.isDirectory() ? readdirSync(path) : [];
  return names.reduce((sum, name) => sum + diskBytesOf(join(path, name)), stat.blocks * 512);
}

function hasStopped(pid) {
  try {
    return readdirSync(`/proc/${pid}/task`).every((id) => statOf(`/proc/${pid}/task/${id}`)[0] === 'T');
  } catch (error) {
    // A thread may end as it is read.
    if (readdirSync(`/proc/${pid}/task`).length > 0) return false;
    throw error;
  }
}

/** The daemon is stopped meanwhile: a walk of a moving store would count both a blob and the one that evicted it. */
export async function readGauges({ child, pid, cacheDirectory }) {
  child.kill('SIGSTOP');
  try {
    // A thread that waits for the kernel, which waits for the mount, stops only once the daemon goes on.
    for (let tries = 0; !hasStopped(pid); tries++) {
      if (tries === 100) return undefined;
      await sleep(2);
    }
    const status = readFileSync(`/proc/${pid}/status`, 'utf8');
    const field = (name) => Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(status)[1]);
    const diskBytes = (name) => diskBytesOf(join(cacheDirectory, name));
    return {
      // Not LMDB's map, which is the kernel's to drop.
      memoryBytes: field('RssAnon') * 1024,
      descriptors: readdirSync(`/proc/${pid}/fd`).length,
      threads: field('Threads'),
      storeBytes: diskBytes('store'),
      treeBytes: diskBytes('pool') + diskBytes('journal'),
    };
  } finally {
    child.kill('SIGCONT');
  }
}
