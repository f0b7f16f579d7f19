// Mocha's dots and failures, then a line for each reason to skip, then the totals alone on the last line.
const { writeFileSync } = require('node:fs');
const { reporters } = require('mocha');

/** `skip` in test/fixtures/tools.js leaves the reason on the test, or on a suite above it. */
function skipReasonOf(runnable) {
  return runnable ? (runnable.skipReason ?? skipReasonOf(runnable.parent)) : 'no reason given';
}

module.exports = class TestReporter extends reporters.Dot {
  static describeTotals({ passes, failures, pending }) {
    return `${passes} passed, ${failures} failed${pending > 0 ? `, ${pending} skipped` : ''}`;
  }

  constructor(runner, options) {
    super(runner, options);
    const skipped = new Map();
    runner.on('pending', (test) => {
      const reason = skipReasonOf(test);
      skipped.set(reason, (skipped.get(reason) ?? 0) + 1);
    });
    runner.once('end', () => {
      for (const [reason, count] of skipped) console.log(`Skipped ${count}, because ${reason}`);
      // run-tests.js adds up several runs, and prints the totals itself.
      const totalsFile = options.reporterOption?.totalsFile;
      if (totalsFile) writeFileSync(totalsFile, JSON.stringify(runner.stats));
      else console.log(TestReporter.describeTotals(runner.stats));
    });
  }
};
