// Runs `npm ci` unless node_modules already holds what the lock file names. It needs nothing but Node.
import { spawnSync } from 'node:child_process';
import { existsSync, lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));

function isInstalled([path, { version, optional }]) {
  const manifest = join(path, 'package.json');
  return existsSync(join(root, manifest)) ? readJson(manifest).version === version : optional === true;
}

// `npm ci` would empty the folder that a link leads to, which belongs to another checkout.
const isLinked = lstatSync(join(root, 'node_modules'), { throwIfNoEntry: false })?.isSymbolicLink();

if (!isLinked && !Object.entries(readJson('package-lock.json').packages).every(isInstalled)) {
  const args = ['ci', '--include=dev', '--no-audit', '--no-fund', '--loglevel=error'];
  // An outer npm, as in `npm install --global` or `npm pack --dry-run`, hands its settings down.
  args.push(`--prefix=${root}`, '--global=false', '--location=project', '--dry-run=false');
  const { status, error } = spawnSync('npm', args, { cwd: root, stdio: 'inherit' });
  if (error) console.error(`Could not run npm: ${error.message}`);
  process.exitCode = status ?? 1;
}
