import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { evaluateJsonnet } from '#clientd/config/evaluate-jsonnet.js';
import { loadConfig } from '#clientd/config/load-config.js';
import { parseJson } from '#clientd/config/parse-json.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireTools } from '../fixtures/tools.js';

const ENCODINGS = {
  'UTF-8': (text) => text,
  'a BOM and CRLF': (text) => `\uFEFF${text.replaceAll('\n', '\r\n')}`,
  'UTF-16LE': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
  'UTF-16 without a mark': (text) => Buffer.from(text, 'utf16le'),
};

describe('a config file', () => {
  let home;
  beforeEach(() => (home = temporaryDirectory()));

  function save(name, content) {
    const file = join(home, name);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, content);
    return file;
  }
  const load = (file, env) => loadConfig(file, { HOME: home, PATH: process.env.PATH, ...env });
  const refuses = (file, message, env) =>
    assert.rejects(load(file, env), { code: Code.INVALID_ARGUMENT, message });

  for (const [name, encode] of Object.entries(ENCODINGS)) {
    it(`is read as JSON with comments, in ${name}`, async () => {
      const text = `// "Mine"\n{"$schema": "s.json",\n\u00a0"cache": {"maxSize": "20 gb", /* or */ "existenceFor": "7 min",},
        "mount": {"path": "~/caf\u00e9\u00a0x"},}`;
      const { cache, mount } = (await load(save('a.json', encode(text)))).config;
      assert.deepEqual(
        [cache.maxSizeBytes, cache.existenceForMs, mount.path],
        [2e10, 420_000, `${home}/caf\u00e9\u00a0x`],
      );
    });
  }

  const faults = [
    [
      '{"cache": {\r\n"maxSize": "1G",\r\n"maxSize": "2G"}}',
      /a\.json: cache\.maxSize: given twice, on lines 2 and 3/,
    ],
    [
      Buffer.from('{"mount": {"path": "/caf\u00e9"}}', 'latin1'),
      /mount\.path: holds bytes that are not UTF-8/,
    ],
    ['{\n# note\n}', /a comment starts with \/\/, not # on line 2/],
    ['{“mount”: false}', /straight double quotes/],
    ['```json\n{}\n```', /remove the Markdown fence on line 1/],
    ['{"mount": false} {}', /text after the end/],
    ['{"mount": false', /"}" is missing/],
    ['['.repeat(100_000), /nested too deeply/],
    [' '.repeat(2 ** 20 + 1), /over 1 MiB/],
    ['{"mount": {"path": "~/c"}}', /the mount would hide this file/],
  ];
  for (const [content, message] of faults)
    it(`is refused with ${message}`, () => refuses(save('c/a.json', content), message));

  it('means what JSON.parse says, where that reads it', () => {
    const holds = (value) => {
      const text = JSON.stringify(value, undefined, 1);
      fc.pre(!text.includes('__proto__'));
      assert.equal(JSON.stringify(parseJson(text, 'f'), undefined, 1), text);
    };
    fc.assert(fc.property(fc.jsonValue(), holds), { seed: 1, numRuns: 300 });
  });

  it('must be the only one, and the error says which to remove', async () => {
    save('.config/clientd/clientd.json', '{}');
    utimesSync(save('.config/clientd/clientd.jsonnet', '{}'), 1, 1);
    await refuses(undefined, /into \S+clientd\.json, and remove the older, \S+clientd\.jsonnet$/);
  });

  it('is not passed over when it is a broken link', async () => {
    symlinkSync('gone', join(dirname(save('.config/clientd/other', '')), 'clientd.json'));
    await refuses(undefined, /clientd\.json: no such file/);
  });

  it('says how to get Jsonnet', () =>
    refuses(save('a.jsonnet', '{}'), /apt-get install jsonnet/, { PATH: home }));

  describe('in Jsonnet', () => {
    before(function () {
      requireTools(this, 'jsonnet');
    });

    for (const [name, encode] of Object.entries(ENCODINGS)) {
      it(`extends the defaults, imports its neighbours and reads variables, in ${name}`, async () => {
        save('.config/clientd/size.libsonnet', "'3G'");
        const text = `(import 'clientd_defaults.jsonnet') + {
          cache+: { maxSize: import 'size.libsonnet' }, mount+: { path: std.extVar('HOME') + '/\u00e9' } }`;
        save('.config/clientd/clientd.jsonnet', encode(text));
        const { cache, mount } = (await load(undefined)).config;
        assert.deepEqual([cache.maxSizeBytes, mount.path], [3 * 2 ** 30, `${home}/\u00e9`]);
      });
    }

    it('has its faults placed, without the text around them', async () => {
      await refuses(save('a.jsonnet', "{\na: 1 'hunter2' }"), /^(?!.*hunter2).*a\.jsonnet:2:/s);
      await refuses(save('a.jsonnet', "{\na: error 'no' }"), /ERROR: no \(at \S+a\.jsonnet:2:/);
      await refuses(save('a.jsonnet', "import 'bb_clientd_defaults.jsonnet'"), /are in 'clientd_defaults/);
      await refuses(
        save('a.jsonnet', '{ cahce: {} }'),
        /a\.jsonnet: cahce: unknown key; did you mean "cache"/,
      );
    });

    it('is stopped if it never ends', async () => {
      const text = 'local f(n) = if n == 0 then 1 else f(n - 1) + f(n - 1); f(60)';
      const evaluating = evaluateJsonnet(save('a.jsonnet', text), { text, isPlain: true }, process.env, 200);
      await assert.rejects(evaluating, /Jsonnet gave no answer in 0.2 s/);
    });
  });
});
