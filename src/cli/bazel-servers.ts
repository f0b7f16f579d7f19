import { readdir } from 'node:fs/promises';
import { readText } from './doctor/read-text.js';

/** The command line of each Bazel server that runs for a workspace. */
export async function findBazelServers(workspace: string): Promise<string[][]> {
  const servers: string[][] = [];
  for (const pid of await readdir('/proc').catch(() => [])) {
    // Reading a command line can wait for the process, so only those of Java are read.
    if (!/^\d+$/.test(pid) || (await readText(`/proc/${pid}/comm`)) !== 'java\n') continue;
    const words = (await readText(`/proc/${pid}/cmdline`))?.split('\0') ?? [];
    if (words.includes(`--workspace_directory=${workspace}`)) servers.push(words);
  }
  return servers;
}
