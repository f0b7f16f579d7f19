// Mocha's dots and failures, then each skipped test under its reason, then the totals alone on the last line.
const { reporters } = require('mocha');

/** `skip` in test/fixtures/tools.js leaves the reason on the test, or on a suite above it. */
function skipReasonOf(runnable) {
  return runnable ? (runnable.skipReason ?? skipReasonOf(runnable.parent)) : 'no reason given';
}

module.exports = class TestReporter extends reporters.Dot {
  constructor(runner, options) {
    super(runner, options);
    const skipped = new Map();
    runner.on('pending', (test) => {
      const reason = skipReasonOf(test);
      skipped.set(reason, [...(skipped.get(reason) ?? []), test.fullTitle()]);
    });
    runner.once('end', () => {
      for (const [reason, titles] of skipped) {
        console.log(`Skipped, because ${reason}:\n${titles.map((title) => `  ${title}\n`).join('')}`);
      }
      const { passes, failures, pending } = runner.stats;
      console.log(`${passes} passed, ${failures} failed${pending > 0 ? `, ${pending} skipped` : ''}`);
    });
  }
};
