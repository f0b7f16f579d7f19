import fuzz from './fuzz.js';
import { bazelKills } from './bazel-kills.js';
import { kills } from './kills.js';
import { powerCut } from './power-cut.js';
import { badUpstream } from './bad-upstream/scenario.js';
import { soak } from './soak/scenario.js';

/**
 * What `npm run stress` runs at full length, and `npm test` in short form.
 *
 * A scenario is `{ name, description, async run({ isShort, seed }) }`. It throws when a promise is broken,
 * cleans up after itself, and returns lines of figures. `seed` is a whole number below 2 ** 32.
 */
export const SCENARIOS = [fuzz, kills, bazelKills, powerCut, badUpstream, soak];
