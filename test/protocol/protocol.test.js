// One set of cases, which know the daemon only by its socket, for every kind of route.
import { requireBuildGrid, startBuildGrid } from '../fixtures/buildgrid.js';
import { startCasd } from '../fixtures/casd.js';
import { requireTools } from '../fixtures/tools.js';
import { actionCacheCases } from './action-cache-cases.js';
import { byteStreamCases } from './byte-stream-cases.js';
import { casCases } from './cas-cases.js';
import { clusterCases } from './cluster-cases.js';
import { connectionCases } from './connection-cases.js';
import { digestFunctionCases } from './digest-function-cases.js';
import { executionCases } from './execution-cases.js';
import { Target } from './target.js';

const ROUTES = [
  { name: 'on local', ownCases: [digestFunctionCases] },
  {
    name: 'through to buildbox-casd',
    require: (context) => requireTools(context, 'buildbox-casd', 'bwrap'),
    startServer: () => startCasd({ execution: true }),
    ownCases: [executionCases, clusterCases],
  },
  {
    name: 'through to BuildGrid',
    require: requireBuildGrid,
    startServer: startBuildGrid,
    ownCases: [clusterCases],
  },
];

for (const { name, require, startServer, ownCases } of ROUTES) {
  describe(`the protocol, ${name}`, function () {
    const target = new Target();

    before(async function () {
      require?.(this);
      requireTools(this, 'zstd');
      await target.start(startServer);
    });
    after(() => target.close());

    for (const cases of [connectionCases, byteStreamCases, casCases, actionCacheCases, ...ownCases]) {
      cases(target);
    }
  });
}
