import assert from 'node:assert/strict';
import { join } from 'node:path';
import { ESLint } from 'eslint';
import typescript from 'typescript-eslint';

describe('the layer rule', () => {
  let eslint;

  before(() => {
    // The rule needs no types, and the files linted here are in no TypeScript project.
    const overrideConfig = typescript.configs.disableTypeChecked;
    eslint = new ESLint({ cwd: join(import.meta.dirname, '../..'), overrideConfig });
  });

  async function complaints(filePath, code) {
    const [{ messages }] = await eslint.lintText(`${code}\n`, { filePath });
    return messages.map(({ message }) => message);
  }

  const refused = [
    ['an upward import', 'src/store/x.ts', "import '../cache/route.js';"],
    ['a sideways import', 'src/grpc/x.ts', "import '../fuse/mount.js';"],
    ['an upward type', 'src/base/x.ts', "export type { Call } from '../reapi/call.js';"],
    ['an upward import from a subfolder', 'src/fuse/kernel/x.ts', "import '../../daemon/daemon.js';"],
    ['a dynamic import', 'src/store/x.ts', "await import('../upstream/cluster.js');"],
    ["an import through the tests' alias", 'src/base/x.ts', "import '#clientd/cli/main.js';"],
  ];
  for (const [what, file, code] of refused) {
    it(`refuses ${what}`, async () => {
      assert.match((await complaints(file, code)).join(), /may import only from the layers below/);
    });
  }

  it('allows imports from below and from the same folder', async () => {
    const code = "import '../cache/route.js';\nimport '../base/log.js';\nimport './limits.js';";
    assert.deepEqual(await complaints('src/grpc/x.ts', code), []);
  });
});
