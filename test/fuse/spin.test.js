import assert from 'node:assert/strict';
import { Spin } from '#clientd/fuse/kernel/spin.js';

/** Each look at its clock takes 10 µs. */
function createSpin(isUseful = true) {
  let nowMs = 0;
  return new Spin(isUseful, () => (nowMs += 0.01));
}

/** How often it asks again in a turn in which nothing comes. */
function idleTurn(spin) {
  spin.startTurn();
  let asked = 0;
  while (spin.shouldAskAgain()) asked++;
  return asked;
}

describe('Spin', () => {
  it('mostly sleeps while requests are far apart, and spins again once that pays', () => {
    const spin = createSpin();
    const spun = Array.from({ length: 160 }, () => idleTurn(spin)).filter((asked) => asked > 0);
    assert.ok(spun.length < 16 && Math.max(...spun) <= 11, `${spun}`);
    do spin.startTurn();
    while (!spin.shouldAskAgain());
    spin.gotRequest();
    assert.ok(idleTurn(spin) > 0 && idleTurn(spin) > 0);
  });

  it('ends the turn although requests keep coming', () => {
    const spin = createSpin();
    spin.startTurn();
    let requests = 0;
    for (; requests < 1000 && spin.shouldAskAgain(); requests++) spin.gotRequest();
    assert.ok(requests > 100 && requests <= 200, `${requests}`);
  });

  it('never spins on one core', () => assert.equal(idleTurn(createSpin(false)), 0));
});
