import { randomInt } from 'node:crypto';
import { InvalidArgumentError, program } from 'commander';
import { SCENARIOS } from './scenarios.js';

const SEEDS = 2 ** 32;

function parseSeed(text) {
  if (!/^\d+$/.test(text) || Number(text) >= SEEDS)
    throw new InvalidArgumentError(`It must be a whole number below ${SEEDS}.`);
  return Number(text);
}

function selectScenarios(names) {
  if (names.length === 0) return SCENARIOS;
  const known = SCENARIOS.map((scenario) => scenario.name).join(', ');
  return names.map(
    (name) =>
      SCENARIOS.find((scenario) => scenario.name === name) ??
      program.error(`no scenario "${name}"; the scenarios are ${known}`),
  );
}

async function runScenarios(names, { short: isShort = false, seed = randomInt(SEEDS) }) {
  let failures = 0;
  for (const scenario of selectScenarios(names)) {
    console.log(`${scenario.name} (seed ${seed}): ${scenario.description}`);
    const startedAt = performance.now();
    try {
      for (const line of await scenario.run({ isShort, seed })) console.log(`  ${line}`);
      console.log(`  passed in ${Math.round((performance.now() - startedAt) / 1000)} s\n`);
    } catch (error) {
      failures++;
      console.log('  FAILED:', error);
      console.log(`  Again: npm run stress -- ${scenario.name}${isShort ? ' --short' : ''} --seed ${seed}\n`);
    }
  }
  // A scenario that failed on a hang may have left a call pending.
  process.exit(failures > 0 ? 1 : 0);
}

// The fixtures clean up on exit, which a signal would skip.
process.on('SIGINT', () => process.exit(130));
process.on('SIGTERM', () => process.exit(143));

const listing = SCENARIOS.map(({ name, description }) => `  ${name}: ${description}`).join('\n');
await program
  .name('npm run stress --')
  .argument('[scenarios...]', 'the scenarios to run (default: all)')
  .option('--short', 'run the short forms, as `npm test` does')
  .option('--seed <number>', 'repeat the random choices of an earlier run (default: a new seed)', parseSeed)
  .addHelpText('after', `\nScenarios:\n${listing}\n\nExample:\n  npm run stress -- soak --short --seed 7`)
  .action(runScenarios)
  .parseAsync();
