import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release } from 'node:os';
import { InvalidArgumentError, program } from 'commander';
import { Cleanup } from '../fixtures/cleanup.js';
import { Bench } from './bench.js';
import { formatTable, measure } from './harness.js';
import { drawPlot } from './plot.js';
import { ROWS } from './rows.js';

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

/** Gives `{ figures, peakMib, notes }`. A row with `report` has notes alone. */
async function runRow(row, run) {
  const bench = new Bench(run);
  try {
    if (row.report) return { notes: await row.report(bench) };
    const work = await row.setUp(bench);
    const rounds = Math.min(run.options.rounds, row.rounds ?? Infinity);
    const figures = await measure(work, { rounds, warmUpRounds: row.warmUpRounds });
    return { figures, peakMib: bench.peakMib, notes: (await work.notes?.()) ?? [] };
  } finally {
    await bench.close();
  }
}

async function runRows(names, options) {
  const run = { options, cleanup: new Cleanup(), shared: new Map() };
  const kept = options.keep && existsSync(options.keep) ? JSON.parse(readFileSync(options.keep, 'utf8')) : {};
  try {
    for (const row of selectRows(names)) {
      console.error(`${row.name}: ${row.description}`);
      const result = await runRow(row, run).catch((error) => {
        process.exitCode = 1;
        return { notes: [`FAILED: ${error.stack}`] };
      });
      if (result.figures) console.error(formatTable([{ row, ...result }]));
      for (const note of result.notes) console.error(note);
      kept[row.name] = result;
      if (options.keep) writeFileSync(options.keep, JSON.stringify(kept));
    }
  } finally {
    await run.cleanup.run();
  }
  const results = ROWS.filter(({ name }) => kept[name]).map((row) => ({ row, ...kept[row.name] }));
  const compared = results.filter(({ figures }) => figures);
  console.log(
    `\n${availableParallelism()} cores of ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}\n`,
  );
  if (compared.length > 0)
    console.log(`Median (least-most), and clientd's peak memory\n\n${formatTable(compared)}\n`);
  for (const { row, notes } of results) for (const note of notes) console.log(`- \`${row.name}\`: ${note}`);
  if (options.plot) writeFileSync(options.plot, drawPlot(compared));
}

// The fixtures clean up on exit, which a signal would skip.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
process.on('SIGTERM', () => process.exit(143));

await program
  .name('npm run bench --')
  .argument('[rows...]', 'the rows to run (default: all)')
  .option('--rounds <count>', 'the most timed rounds for each side', parseCount, 11)
  .option('--keep <file>', 'save the results there, and report those of earlier runs too')
  .option('--plot <file>', 'draw the ratios, as SVG')
  .option('--blob-mib <size>', 'the size of the blob in the memory rows', parseCount, 4096)
  .addHelpText('after', `\nRows:\n${ROWS.map((row) => `  ${row.name}: ${row.description}`).join('\n')}`)
  .action(runRows)
  .parseAsync();
