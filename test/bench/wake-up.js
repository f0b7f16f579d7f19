// What this machine charges for one process waking another. Every FUSE request pays it, whoever serves it.
import { run } from '../fixtures/child.js';
import { toolPath } from '../fixtures/tools.js';

const PING_PONG = `
import os, sys, time
cores = sorted(os.sched_getaffinity(0))
ping, pong, rounds = os.pipe(), os.pipe(), 10000
is_parent = os.fork() != 0
os.sched_setaffinity(0, [cores[int(sys.argv[1]) if is_parent else 0]])
start = time.monotonic()
for _ in range(rounds):
    if is_parent: os.write(ping[1], b'x'); os.read(pong[0], 1)
    else: os.read(ping[0], 1); os.write(pong[1], b'x')
if is_parent: print(round((time.monotonic() - start) / rounds * 1e6), end='')`;

export const wakeUpRow = {
  name: 'wake-up',
  description: 'a round trip between two idle processes over pipes: the least that a FUSE request can cost',
  async report() {
    const micros = async (core) => (await run(toolPath('python3'), ['-c', PING_PONG, core])).stdout;
    return [`${await micros('0')} µs on one core, ${await micros('-1')} µs across two`];
  },
};
