import { availableParallelism, cpus, release } from 'node:os';
import { InvalidArgumentError, program } from 'commander';
import { Cleanup } from '../fixtures/cleanup.js';
import { executionRows } from './execution.js';
import { formatTable, measure } from './harness.js';
import { memoryRows } from './memory.js';
import { outputPathRows } from './output-path.js';
import { warmTreeRows } from './warm-tree.js';

const ROWS = [...warmTreeRows, ...memoryRows, ...outputPathRows, ...executionRows];

/** What a row's `setUp` is given: a place for what must be undone, and set-ups that rows have in common. */
class Bench {
  cleanup = new Cleanup();
  #shared = new Map();

  /** Calls `create(bench)` for the first row that asks, and gives later rows the same result. */
  shared(create) {
    if (!this.#shared.has(create)) this.#shared.set(create, create(this));
    return this.#shared.get(create);
  }
}

function parseCount(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It must be a positive whole number.');
  return Number(text);
}

function selectRows(names) {
  if (names.length === 0) return ROWS;
  const known = ROWS.map((row) => row.name).join(', ');
  return names.map(
    (name) =>
      ROWS.find((row) => row.name === name) ?? program.error(`no row "${name}"; the rows are ${known}`),
  );
}

async function runRows(names, { rounds, blobMib }) {
  const rows = selectRows(names);
  const bench = new Bench();
  const results = [];
  const reports = [];
  try {
    for (const row of rows) {
      console.error(`${row.name}: ${row.description}`);
      if (row.report) reports.push(await row.report({ blobMib }));
      else results.push({ row, times: await measure(await row.setUp(bench), { rounds }) });
    }
  } finally {
    await bench.cleanup.run();
  }
  console.log(
    `\n${availableParallelism()} cores of ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`,
  );
  for (const report of reports) console.log(`${report}\n`);
  if (results.length > 0) console.log(`Median (least-most) of ${rounds} rounds\n\n${formatTable(results)}`);
}

// The fixtures clean up on exit, which a signal would skip.
process.on('SIGINT', () => process.exit(130));

await program
  .name('npm run bench --')
  .argument('[rows...]', 'the rows to run (default: all)')
  .option('--rounds <count>', 'timed rounds for each side', parseCount, 11)
  .option('--blob-mib <size>', 'the size of the blob in the memory rows', parseCount, 4096)
  .addHelpText('after', `\nRows:\n${ROWS.map((row) => `  ${row.name}: ${row.description}`).join('\n')}`)
  .action(runRows)
  .parseAsync();
