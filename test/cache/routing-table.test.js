import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { parseOperationName, routeKey, routedOperationName } from '#clientd/cache/route-address.js';
import { RoutingTable } from '#clientd/cache/routing-table.js';
import { Rig } from './rig.js';

const cluster = (prefix, host, port) => ({
  prefix,
  url: `grpc://${host}:${port}`,
  endpoint: { kind: 'tcp', host, port, tls: false },
});
const CLUSTERS = [cluster('a', 'a.example', 443), cluster('a/b', 'localhost', 8980)];

describe('routing', () => {
  const keyOf = (name, authority, clusters = CLUSTERS) =>
    routeKey(new RoutingTable(clusters).lookUp(name, authority));

  for (const [name, authority, key] of [
    ['a', undefined, '["a",""]'],
    ['a/bc', undefined, '["a","bc"]'],
    ['a/b/c', undefined, '["a/b","c"]'],
    ['', undefined, '[null,""]'],
    ['local/x', undefined, '[null,"local/x"]'],
    ['a/x', 'A.example', '["a","a/x"]'],
    ['x', 'a.example:443', '["a","x"]'],
    ['x', 'localhost:8980', '["a/b","x"]'],
    ...['localhost', 'localhost:1', '[::1]:8980', '127.0.0.1:9', '_tmp_grpc', 'tmp%2Fgrpc'].map((host) => [
      'a',
      host,
      '["a",""]',
    ]),
  ]) {
    it(`leads "${name}" at ${authority ?? 'the socket'} to ${key}`, () =>
      assert.equal(keyOf(name, authority), key));
  }

  it('gives the default cluster every other name but the local ones', () => {
    const clusters = [cluster('', 'd.example', 443), ...CLUSTERS];
    const keys = ['', 'ab', 'localx', 'local'].map((name) => keyOf(name, undefined, clusters));
    assert.deepEqual(keys, ['["",""]', '["","ab"]', '["","localx"]', '[null,"local"]']);
  });

  it('lists the routes for a name or host that leads nowhere', () => {
    for (const [name, authority] of [['ab'], ['a', 'b.example'], ['a', 'a.example:1']]) {
      assert.throws(() => keyOf(name, authority), {
        code: Code.INVALID_ARGUMENT,
        message: /"a".*"a\/b".*"local"/,
      });
    }
  });

  it('refuses empty and reserved segments', () => {
    for (const name of ['/a', 'a/', 'a//b', 'a/blobs', 'local/operations/x']) {
      assert.throws(() => keyOf(name), { code: Code.INVALID_ARGUMENT, message: /segment/ });
    }
  });

  it('finds a route by its key for as long as its cluster is configured', async () => {
    const rig = await new Rig().start({ clusters: [CLUSTERS[1]] });
    try {
      const route = rig.cache.resolve('a/b/c');
      assert.equal(rig.cache.byKey(route.key), route);
      await rig.start();
      assert.throws(() => rig.cache.byKey(route.key), { code: Code.FAILED_PRECONDITION });
    } finally {
      await rig.close();
    }
  });

  it('carries any route in an operation name', () => {
    const text = fc.string({ unit: 'grapheme' });
    const property = fc.property(
      text,
      text,
      fc.string({ minLength: 1 }),
      (prefix, instance, upstreamName) => {
        const address = { cluster: prefix, instance };
        assert.deepEqual(parseOperationName(routedOperationName(routeKey(address), upstreamName)), {
          address,
          upstreamName,
        });
      },
    );
    fc.assert(property, { seed: 1 });
  });
});
