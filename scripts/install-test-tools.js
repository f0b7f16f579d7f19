// Installs into .tools/ the test tools that are not on PATH: all of them, or those named as arguments.
// A tool that cannot be had is no error here. The tests that need it are skipped, with the reason noted here.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { TOOLS, TOOLS_DIRECTORY, findOnPath, installationOf, locateTool } from './test-tools.js';

const TIMEOUT_MS = 15 * 60_000;

function execute(command, args) {
  const { status, error, stderr } = spawnSync(command, args, { encoding: 'utf8', timeout: TIMEOUT_MS });
  if (status === 0) return;
  throw new Error(`${command} failed: ${error?.message ?? stderr.trim().split('\n').at(-1)}`);
}

function installWithConda(packages, directory) {
  const client = ['micromamba', 'mamba', 'conda'].find((command) => findOnPath(command));
  if (!client) throw new Error('installing it needs micromamba, mamba or conda');
  execute(client, [
    'create',
    '-y',
    '-q',
    '-p',
    directory,
    '--override-channels',
    '-c',
    'conda-forge',
    ...packages,
  ]);
}

/** Only for wheels that carry a self-contained program: their Python dependencies are left out. */
function installWithPip(packages, directory) {
  if (!findOnPath('python3')) throw new Error('installing it needs python3 with pip');
  const options = ['--quiet', '--no-deps', '--only-binary', ':all:', '--target', directory];
  execute('python3', ['-m', 'pip', 'install', ...options, ...packages]);
}

function installWithCargo(crates, directory) {
  if (!findOnPath('cargo')) throw new Error('installing it needs cargo');
  execute('cargo', ['install', '--quiet', '--debug', '--locked', '--root', directory, ...crates]);
}

function install(name) {
  const tool = TOOLS[name];
  const { directory, marker, failure } = installationOf(name);
  console.log(`Installing ${name} into .tools/${name}`);
  mkdirSync(TOOLS_DIRECTORY, { recursive: true });
  for (const path of [directory, failure]) rmSync(path, { recursive: true, force: true });
  try {
    if (tool.conda) installWithConda(tool.conda, directory);
    else if (tool.cargo) installWithCargo(tool.cargo, directory);
    else installWithPip(tool.pip, directory);
    if (!existsSync(join(directory, tool.installedAt)))
      throw new Error(`its package has no ${tool.installedAt}`);
    writeFileSync(marker, '');
  } catch (error) {
    console.log(`Could not install ${name}: ${error.message}`);
    writeFileSync(failure, error.message);
  }
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(TOOLS);
for (const name of names) {
  if (locateTool(name).problem && !TOOLS[name].debian) install(name);
}
