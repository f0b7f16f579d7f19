import { requireTakeover } from '../fixtures/kept-daemon.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';
import { SCENARIOS } from './scenarios.js';

const SEED = 1;

describe('stress, in short form', function () {
  this.timeout(300_000);
  before(function () {
    requireFuse(this);
    requireTools(this, 'buildbox-casd');
  });

  for (const scenario of SCENARIOS) {
    it(`${scenario.name}: ${scenario.description}`, async function () {
      if (scenario.needsTakeover) requireTakeover(this);
      await scenario.run({ isShort: true, seed: SEED });
    });
  }
});
