import { SCENARIOS } from './scenarios.js';

const SEED = 1;

describe('stress, in short form', function () {
  this.timeout(300_000);

  for (const scenario of SCENARIOS) {
    it(`${scenario.name}: ${scenario.description}`, async () => {
      await scenario.run({ isShort: true, seed: SEED });
    });
  }
});
