import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { loadConfig } from '#clientd/config/load-config.js';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';
import { temporaryDirectory } from '../fixtures/temporary.js';

const parse = (value) => parseConfig(value, 'my.json', findLocations({ HOME: '/home/u' }));

describe('parseConfig', () => {
  it('has a default for everything', () => {
    assert.deepEqual(parse({}), {
      clusters: [],
      grpc: { listen: [] },
      http: { listen: [] },
      sharing: {
        namespaces: [],
        tls: undefined,
        htpasswd: undefined,
        readOnlyUsers: [],
        anonymous: 'none',
        hosts: [],
      },
      outputs: { keepForMs: 30 * 24 * 3_600_000 },
      execution: { jobs: 'auto' },
      cache: { directory: '/home/u/.cache/clientd', maxSizeBytes: 20 * 2 ** 30, existenceForMs: 300_000 },
      mount: {
        path: '/home/u/clientd',
        driver: 'kernel',
        retryForMs: 300_000,
        allowOther: false,
        prefetch: true,
      },
      socketPath: '/home/u/.cache/clientd/grpc',
      metrics: { labels: [] },
      log: { level: 'info' },
    });
  });

  it('reads every key', () => {
    const config = parse({
      clusters: { '': 'grpc://a:1', 'x/y': { url: 'unix:/s' } },
      cache: { maxSize: 2 ** 21, existenceFor: 0 },
      mount: { path: '~/mnt/', driver: 'kernel', retryFor: '2s' },
      log: { level: 'debug' },
    });
    assert.deepEqual(config.clusters, [
      { prefix: '', url: 'grpc://a:1', endpoint: { kind: 'tcp', host: 'a', port: 1, tls: false } },
      { prefix: 'x/y', url: 'unix:/s', endpoint: { kind: 'unix', path: '/s' } },
    ]);
    assert.deepEqual([config.cache.maxSizeBytes, config.cache.existenceForMs], [2 ** 21, 0]);
    assert.deepEqual(config.mount, {
      path: '/home/u/mnt',
      driver: 'kernel',
      retryForMs: 2000,
      allowOther: false,
      prefetch: true,
    });
    assert.equal(config.log.level, 'debug');
  });

  it('turns the mount off', () => assert.equal(parse({ mount: false }).mount, false));

  describe("a cluster's proxy", () => {
    const clusterOf = (keys, env) =>
      parseConfig({ clusters: { a: keys } }, 'my.json', findLocations({ HOME: '/home/u' }), env).clusters[0];
    const https_proxy = 'http://me:hunter2@proxy.test:3128';

    it('comes from the environment, unless the host is exempt', () => {
      const env = { https_proxy, NO_PROXY: '.corp.test, b.test:99,10.0.0.0/8' };
      for (const url of ['a.test', 'notcorp.test', 'b.test', '11.0.0.1'])
        assert.equal(clusterOf(url, env).proxy.port, 3128);
      const exempt = ['corp.test', 'x.CORP.test', 'b.test:99', '10.1.2.3', 'localhost', '[::1]', 'unix:/s'];
      for (const keys of [...exempt, { url: 'a.test', proxy: false }])
        assert.equal(clusterOf(keys, env).proxy, undefined);
    });

    it('never shows its password, and nor does a header its value', () => {
      const cluster = clusterOf(
        { url: 'a.test', headers: { k: { env: 'K' } } },
        { https_proxy, K: 'hunter2' },
      );
      const shown = JSON.stringify(cluster) + inspect(cluster, { depth: null });
      assert.ok(!shown.includes('hunter2') && !shown.includes(btoa('me:hunter2')));
      const socks = { https_proxy: 'socks5://me:hunter2@proxy.test' };
      assert.throws(() => clusterOf('a.test', socks), { message: /^(?!.*hunter2).*\$https_proxy/ });
    });
  });

  const withKeys = (keys) => ({ clusters: { a: { url: 'h', ...keys } } });
  const faults = [
    [withKeys({ tls: { cert: '/c' } }), 'clusters.a.tls: "cert" and "key" go together'],
    [withKeys({ url: 'grpc://h', tls: {} }), 'clusters.a: "tls" is set, but'],
    [withKeys({ tls: { ca: '~/clientd/ca' } }), 'clusters.a: "/home/u/clientd/ca" is inside the mount'],
    [withKeys({ headers: { k: {} } }), 'clusters.a.headers.k: needs exactly one'],
    [withKeys({ headers: { te: 'x' } }), 'clusters.a.headers.te: not the name'],
    [withKeys({ maxCalls: { uploads: 0 } }), 'clusters.a.maxCalls.uploads: must be at least 1'],
    [withKeys({ credentialHelper: './h' }), 'clusters.a.credentialHelper.path: "./h" must start'],
    [withKeys({ headers: { K: 'a', k: 'b' } }), 'clusters.a.headers.k: given twice'],
    [withKeys({ headers: { 'k: hunter2': 'a' } }), 'clusters.a.headers["k…"]: not the name'],
    [withKeys({ read_only: true }), 'clusters.a.read_only: unknown key; did you mean "readOnly"?'],
    [withKeys({ readOnly: 'true' }), 'clusters.a.readOnly: must be true or false, without quotes'],
    [withKeys({ ca: '/c' }), 'clusters.a.ca: unknown key; it belongs at clusters.a.tls.ca'],
    [
      withKeys({ url: 'gcs://h' }),
      'clusters.a.url: "gcs://h" has the unsupported scheme "gcs"; did you mean "gs://h"?',
    ],
    [{ maxSize: '1G' }, 'maxSize: unknown key; it belongs at cache.maxSize'],
    [{ cache: { retryFor: '1m' } }, 'cache.retryFor: unknown key; it belongs at mount.retryFor'],
    [{ url: 'h' }, 'url: unknown key; it belongs at clusters.NAME.url'],
    [
      { 'cache.maxSize': '1G' },
      '["cache.maxSize"]: unknown key; write it nested, as {"cache": {"maxSize": …}}',
    ],
    [{ cahce: {} }, 'cahce: unknown key; did you mean "cache"?'],
    [{ log: { zzz: 1 } }, 'log.zzz: unknown key; the keys here are level'],
    [{ mount: { mountPath: '/m' } }, "mount.mountPath: unknown key; it is bb_clientd's; use mount.path"],
    [{ useNFSv4: false }, "useNFSv4: unknown key; it is bb_clientd's, and clientd needs nothing"],
    [{ mount: { driver: 'kernal' } }, 'mount.driver: must be "kernel" or "libfuse"; did you mean "kernel"?'],
    [[], 'the top level: must be an object'],
    [{ cluster: {} }, 'cluster: unknown key; did you mean "clusters"?'],
    [{ cache: { maxsize: '1G' } }, 'cache.maxsize: unknown key; did you mean "maxSize"?'],
    [{ cache: { maxSize: 'big' } }, 'cache.maxSize: "big" is not a size'],
    [{ cache: { maxSize: 20 } }, 'cache.maxSize: "20" is under the least size'],
    [{ cache: { maxSize: null } }, 'cache.maxSize: must be a size'],
    [{ cache: { existenceFor: 300 } }, 'cache.existenceFor: "300" is not a duration'],
    [{ mount: true }, 'mount: must be an object, or false'],
    [{ mount: { path: 'here' } }, 'mount.path: "here" must start with'],
    [{ mount: { path: '~' } }, 'mount.path: a mount at "/home/u" would hide the cache folder'],
    [{ mount: { path: '/' } }, 'mount.path: a mount at "/" would hide the cache folder'],
    [{ mount: { driver: 'nfs' } }, 'mount.driver: must be "kernel" or "libfuse"'],
    [{ log: { level: 'loud' } }, 'log.level: must be one of trace'],
    [{ clusters: ['a'] }, 'clusters: must be an object'],
    [{ clusters: { a: {} } }, 'clusters.a.url: must be a URL'],
    [{ clusters: { a: { url: 'h', ssl: true } } }, 'clusters.a.ssl: unknown key'],
    [{ clusters: { '': 'ftp://h' } }, 'clusters[""].url: "ftp://h" has the unsupported scheme'],
    [{ clusters: { 'local/a': 'h' } }, 'clusters["local/a"]: "local" names the cache on this machine'],
    [{ clusters: { 'a/': 'h' } }, 'clusters["a/"]: a prefix must not start or end with "/"'],
    [{ clusters: { 'a/blobs': 'h' } }, 'clusters["a/blobs"]: "blobs" cannot be part of an instance name'],
    [
      { clusters: { a: 'unix:~/.cache/clientd/grpc' } },
      'clusters.a.url: "unix:~/.cache/clientd/grpc" is clientd',
    ],
  ];
  for (const [value, start] of faults) {
    it(`refuses ${JSON.stringify(value)}, naming the file and the key`, () => {
      const expected = `my.json: ${start}`;
      assert.throws(
        () => parse(value),
        (error) => {
          assert.equal(error.message.slice(0, expected.length), expected);
          return error.code === Code.INVALID_ARGUMENT;
        },
      );
    });
  }

  it('refuses a key in place of its path, without repeating it', () => {
    const tls = { cert: '/cert.pem', key: '-----BEGIN PRIVATE KEY-----\nhunter2\n' };
    for (const value of [{ clusters: { a: { url: 'h', tls } } }, { sharing: { tls } }]) {
      assert.throws(() => parse(value), {
        message: /^[^\n]*\.key: must be the path of a PEM file, and not its text$/,
      });
    }
  });

  it('reports all faults at once', () => {
    const value = { cache: { maxSize: 'big' }, log: { level: 1 }, extra: 1 };
    assert.throws(() => parse(value), { message: /^(my\.json: .*\n){2}my\.json: .*$/ });
  });

  it('accepts or explains any JSON', () => {
    const inner = fc.dictionary(
      fc.constantFrom('', 'url', 'maxSize', 'path', 'level'),
      fc.jsonValue({ maxDepth: 1 }),
    );
    const values = fc.dictionary(
      fc.constantFrom('clusters', 'cache', 'mount', 'log'),
      fc.oneof(inner, fc.jsonValue()),
    );
    const holds = (value) => {
      try {
        return parse(value).cache.maxSizeBytes > 0;
      } catch (error) {
        return error.code === Code.INVALID_ARGUMENT && error.message.startsWith('my.json: ');
      }
    };
    fc.assert(fc.property(values, holds), { seed: 1, numRuns: 200 });
  });
});

describe('loadConfig', () => {
  let home;
  beforeEach(() => (home = temporaryDirectory()));

  function save(name, text) {
    const file = join(home, name);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text);
    return file;
  }

  it('needs no file', async () => {
    const { config, file } = await loadConfig(undefined, { HOME: home });
    assert.deepEqual([file, config.socketPath], [undefined, `${home}/.cache/clientd/grpc`]);
  });

  it('follows the XDG variables', async () => {
    save('c/clientd/clientd.json', '{"mount": false}');
    const env = { HOME: home, XDG_CONFIG_HOME: `${home}/c`, XDG_CACHE_HOME: `${home}/k` };
    const { config } = await loadConfig(undefined, env);
    assert.deepEqual([config.mount, config.socketPath], [false, `${home}/k/clientd/grpc`]);
  });

  it('ignores XDG variables that are empty or relative, and a byte order mark', async () => {
    save('.config/clientd/clientd.json', '\uFEFF{"mount": false}\r\n');
    const { config } = await loadConfig(undefined, { HOME: home, XDG_CONFIG_HOME: '', XDG_CACHE_HOME: 'k' });
    assert.deepEqual([config.mount, config.socketPath], [false, `${home}/.cache/clientd/grpc`]);
  });

  it('refuses a named file that is not there', async () => {
    await assert.rejects(loadConfig(`${home}/no.json`, { HOME: home }), {
      message: `${home}/no.json: no such file`,
    });
  });

  it('gives the line of a syntax error', async () => {
    const file = save('a.json', '{\n"mount": false\n"log": {}}');
    await assert.rejects(loadConfig(file, { HOME: home }), {
      message: /a\.json: not valid JSON: .* on line 3$/,
    });
  });

  it('keeps the text around a syntax error out of the message', async () => {
    const file = save('a.json', '{"clusters": {"a": hunter2}}');
    await assert.rejects(loadConfig(file, { HOME: home }), {
      message: /not valid JSON: text must be in double quotes on line 1$/,
    });
  });

  it('refuses a cache folder too deep for a socket', async () => {
    const env = { HOME: home, XDG_CACHE_HOME: `/${'x'.repeat(100)}` };
    await assert.rejects(loadConfig(undefined, env), { message: /107 bytes; set XDG_CACHE_HOME/ });
  });
});
