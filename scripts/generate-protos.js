// Turns protos/ into generated/protos.js and its types, unless they are already up to date.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

// Sizes are plain numbers, and a proxy must hand on the fields that it does not know.
// Both settings have to precede the message definitions, which capture their defaults.
const RUNTIME_SETTINGS = `
$protobuf.util.Long = null;
$protobuf.configure();
$protobuf.Reader.discardUnknown = false;
`;

export async function generateProtos(root) {
  const protos = join(root, 'protos');
  const generated = join(root, 'generated');
  const sources = readdirSync(protos).map((name) => join(protos, name));

  const hash = createHash('sha256');
  for (const file of [...sources, fileURLToPath(import.meta.url)]) hash.update(readFileSync(file));
  const fingerprint = hash.digest('hex');
  const stamp = join(generated, '.fingerprint');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === fingerprint) return;

  const pbjs = promisify((await import('protobufjs-cli/pbjs.js')).default.main);
  const module = join(generated, 'protos.js');
  const common = ['--target', 'static-module', '--wrap', 'esm', '--path', protos, '--force-number'];
  common.push('--no-create', '--no-verify', '--no-delimited', '--no-service', ...sources);
  mkdirSync(generated, { recursive: true });
  await pbjs([...common, '--dts', '--out', module]);
  // The types are derived from comments, which would otherwise stay in the daemon's memory.
  const code = await pbjs([...common, '--no-comments', '--no-beautify']);
  const compact = code.replace(/^ +/gm, '');
  writeFileSync(
    module,
    compact.replace(/^import .*;$/m, (line) => line + RUNTIME_SETTINGS),
  );
  writeFileSync(stamp, fingerprint);
}
