import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import Ajv from 'ajv';
import { readConfigText } from '#clientd/config/config-text.js';
import { evaluateJsonnet } from '#clientd/config/evaluate-jsonnet.js';
import { knownKeys } from '#clientd/config/known-keys.js';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';
import { parseJson } from '#clientd/config/parse-json.js';
import { configSchema } from '#clientd/config/schema.js';
import { showConfig } from '#clientd/config/show-config.js';
import { requireTools } from '../fixtures/tools.js';

const CONFIGS = fileURLToPath(new URL('../../configs/', import.meta.url));
const locations = findLocations({ HOME: '/home/u' });
const parse = (value) => parseConfig(value, 'f', locations);
const plain = (value) => JSON.parse(JSON.stringify(value));
const schema = JSON.parse(readFileSync(`${CONFIGS}clientd.schema.json`, 'utf8'));
const parserKeys = knownKeys(configSchema(locations, {}));
const withKeys = (keys) => ({ clusters: { a: { url: 'h', ...keys } } });

const EVERY_KEY = {
  clusters: {
    'a/b': {
      url: 'grpcs://h:1',
      readOnly: true,
      shared: true,
      uploads: 'direct',
      uploadQueue: { maxSize: '1GiB', maxBlobSize: '10MiB', maxBytesPerSecond: '500KiB' },
      bes: 'grpc://[::1]:2',
      tls: { ca: '/ca', cert: '/c', key: '/k', serverName: 'n' },
      proxy: 'http://p:3128',
      keepalive: '90s',
      maxCalls: { requests: 1, downloads: 2, uploads: 3, executions: 4 },
      headers: { a: { value: 'REDACTED', prefix: 'Bearer ' }, b: { file: '/f' }, c: { env: 'C' } },
      forwardHeaders: ['x-token'],
      credentialHelper: { path: 'helper', timeout: '1500ms' },
      netrc: '/n',
    },
    folder: { url: 'file:///f', storageMode: 'zstd', netrc: false },
    azure: { url: 'azblob://builds', netrc: false, azblob: { account: 'team', endpoint: 'https://h/team' } },
    gcs: { url: 'gs://builds', netrc: false, gcs: { endpoint: 'https://h', anonymous: true, ttl_days: 30 } },
    s3: {
      url: 's3://builds',
      netrc: false,
      s3: { endpoint: 'http://h:9000', region: 'r', profile: 'p', pathStyle: false },
    },
  },
  cache: { maxSize: '20GB', existenceFor: '0' },
  mount: { path: '/m', driver: 'libfuse', allowOther: true, prefetch: false, retryFor: '2h' },
  outputs: { keepFor: '400d' },
  execution: { jobs: 3 },
  grpc: { listen: ['127.0.0.1:1', '[::1]:2'] },
  http: { listen: ['0.0.0.0:3'] },
  sharing: {
    namespaces: ['', 'local/team'],
    tls: { cert: '/c', key: '/k', clientCa: '/ca' },
    htpasswd: '/h',
    readOnlyUsers: ['ann'],
    anonymous: 'read',
    hosts: ['cache.example.com'],
  },
  metrics: { labels: { team: { header: 'x-team', values: ['web', 'ios'] } } },
  log: { level: 'warn' },
};

const GOOD = [
  {},
  EVERY_KEY,
  { $schema: 'x', mount: false, grpc: { listen: 8980 } },
  { clusters: { '': 'h', localish: 'unix:~/s' } },
  ...['20G', '20 gb', '1.5 TiB', 2 ** 30].map((maxSize) => ({ cache: { maxSize } })),
  ...['5 min', '1h30m', '2 Weeks', 0].map((keepFor) => ({ outputs: { keepFor } })),
  withKeys({ proxy: false, netrc: false, credentialHelper: '~/h', headers: { K: 'v' } }),
];

const BAD = [
  [],
  { extra: 1 },
  ...[0, 1.5, 'many'].map((jobs) => ({ execution: { jobs } })),
  ...[true, { path: 'here' }, { driver: 'nfs' }, { allowOther: 'true' }, { extra: 1 }].map((mount) => ({
    mount,
  })),
  ...['big', '1,5G', 20, null].map((maxSize) => ({ cache: { maxSize } })),
  ...[300, '5', '5 parsecs'].map((existenceFor) => ({ cache: { existenceFor } })),
  ...['nowhere', 70_000].map((listen) => ({ grpc: { listen } })),
  ...[{ namespaces: ['a'] }, { tls: { cert: '/c' } }, { anonymous: true }].map((sharing) => ({ sharing })),
  ...[{ local: 'h' }, { 'a/': 'h' }, { a: {} }, { a: 'ftp://h' }, { a: 'u:p@h' }].map((clusters) => ({
    clusters,
  })),
  ...[
    { tls: { cert: '/c' } },
    { maxCalls: { uploads: 0 } },
    { uploads: 'later' },
    { uploadQueue: { maxBytesPerSecond: 0 } },
    { proxy: true },
    { url: 'gs://builds', gcs: { ttl_days: 0 } },
    { url: 's3://builds', s3: { endpoint: 'https://u:p@h' } },
    { credentialHelper: './h' },
  ].map(withKeys),
  ...[{ k: {} }, { k: { file: '/f', env: 'E' } }, { 'k k': 'v' }].map((headers) => withKeys({ headers })),
];

/** Each key of a JSON Schema, with its own schema. */
function schemaKeys(node, path = []) {
  if (node.$ref) return schemaKeys(schema.definitions[node.$ref.split('/').at(-1)], path);
  const named = Object.entries(node.properties ?? {});
  return [
    ...named.flatMap(([key, inner]) => [[[...path, key], inner], ...schemaKeys(inner, [...path, key])]),
    ...(node.additionalProperties ? schemaKeys(node.additionalProperties, [...path, '*']) : []),
    ...[...(node.anyOf ?? []), ...(node.allOf ?? [])].flatMap((inner) => schemaKeys(inner, path)),
  ];
}

function has(value, [key, ...rest]) {
  if (key === undefined || value === undefined) return value !== undefined;
  return (key === '*' ? Object.values(value) : [value[key]]).some((inner) => has(inner, rest));
}

async function valueOf(context, name) {
  const file = CONFIGS + name;
  const saved = await readConfigText(file);
  if (name.endsWith('.json')) return plain(parseJson(saved.text, file));
  requireTools(context, 'jsonnet');
  return JSON.parse(await evaluateJsonnet(file, saved, process.env));
}

describe('configs/', () => {
  let isValid;
  before(
    () =>
      (isValid = new Ajv({
        keywords: ['allowComments', 'allowTrailingCommas'],
        strictRequired: false,
      }).compile(schema)),
  );

  it('has a schema with the keys of the parser', () => {
    const names = (paths) => paths.map((path) => path.join('.')).sort();
    assert.deepEqual(names(schemaKeys(schema).map(([path]) => path)), names(parserKeys));
  });

  it('has a schema that agrees with the parser on good and bad configs', () => {
    for (const value of GOOD) assert.ok(parse(value) && isValid(value), JSON.stringify(value));
    for (const value of BAD) {
      assert.throws(() => parse(value), /f: /, JSON.stringify(value));
      assert.ok(!isValid(value), JSON.stringify(value));
    }
  });

  it('has all the built-in defaults, in Jsonnet and in the schema', async function () {
    const defaults = await valueOf(this, 'clientd_defaults.jsonnet');
    assert.deepEqual(parse(defaults), parse({}));
    for (const [[section, key], inner] of schemaKeys(schema).filter(([path]) => path.length === 2)) {
      assert.notEqual(inner.default, undefined, key);
      assert.deepEqual(defaults[section][key], inner.default, key);
    }
  });

  for (const name of readdirSync(`${CONFIGS}examples`)) {
    it(`has a valid example, ${name}`, async function () {
      const value = await valueOf(this, `examples/${name}`);
      assert.ok(parse(value).clusters.length > 0);
      assert.ok(isValid(value), JSON.stringify(isValid.errors));
    });
  }
});

describe('showConfig', () => {
  it('shows every key', () => {
    assert.deepEqual(
      parserKeys.filter((path) => !has(EVERY_KEY, path)),
      [['$schema']],
    );
    assert.deepEqual(plain(showConfig(parse(EVERY_KEY))), EVERY_KEY);
  });

  it('reads back as the same config', () => {
    for (const value of GOOD) assert.deepEqual(parse(plain(showConfig(parse(value)))), parse(value));
  });
});
