import { fileURLToPath } from 'node:url';
import { run } from '../fixtures/child.js';

const CHILD = fileURLToPath(new URL('fuzz/child.js', import.meta.url));

export default {
  name: 'fuzz',
  description: 'mutated input never crashes a parser, hangs it, or makes it take much memory',
  /** In a child, since only another process can end a loop that never yields, or outlive a full heap. */
  async run({ isShort, seed }) {
    const args = ['--max-old-space-size=256', CHILD, String(seed), isShort ? '1' : '20'];
    const { stdout } = await run(process.execPath, args, { timeoutMs: isShort ? 120_000 : 900_000 });
    return stdout.trimEnd().split('\n');
  },
};
