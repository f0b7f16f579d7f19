// Builds a .deb from the built checkout and its node_modules. It needs dpkg-deb, but neither root nor a network.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { bundledNode, compareVersions } from './bundled-node.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const read = (path) => fs.readFileSync(join(root, path), 'utf8');
const manifest = JSON.parse(read('package.json'));

const HOME = '/usr/lib/clientd';
const DOCS = '/usr/share/doc/clientd';
const COMMAND = `${HOME}/bin/node ${HOME}/dist/cli/main.js`;
const ARCHITECTURES = { x64: 'amd64', arm64: 'arm64' };
const COMPLETIONS = {
  bash: '/usr/share/bash-completion/completions/clientd',
  zsh: '/usr/share/zsh/vendor-completions/_clientd',
  fish: '/usr/share/fish/vendor_completions.d/clientd.fish',
};
/** Binaries for other systems, which some packages carry all in one. */
const FOREIGN = /(^|[-_.])(darwin|win32|musl)([-_.]|$)|^electron\..*node$|^fuse-shared-library-linux-arm$/;

const OPTIONS = {
  node: { type: 'string', default: process.execPath },
  'node-license': { type: 'string' },
  output: { type: 'string', default: '.' },
  compression: { type: 'string', default: 'xz' },
  maintainer: { type: 'string', default: 'clientd maintainers <clientd@localhost>' },
};

function write(path, text, mode = 0o644) {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(path, text, { mode });
}

function copy(from, to, wanted = () => true) {
  const filter = (path) => path === from || wanted(basename(path));
  fs.cpSync(from, to, { recursive: true, dereference: true, filter });
}

function stageProgram(stage, node) {
  for (const name of ['package.json', ...manifest.files]) {
    if (name.startsWith('!') || name === 'docs' || !fs.existsSync(join(root, name))) continue;
    copy(join(root, name), join(stage, HOME, name), (file) => !file.startsWith('.'));
  }
  copy(node.program, join(stage, HOME, 'bin/node'));
  write(join(stage, 'usr/bin/clientd'), `#!/bin/sh\nexec ${COMMAND} "$@"\n`, 0o755);
}

/** The lock file lists a nested package by itself, so each is copied without its node_modules. */
function stageDependencies(stage) {
  const { packages } = JSON.parse(read('package-lock.json'));
  for (const [path, { dev, optional, devOptional }] of Object.entries(packages)) {
    if (path === '' || dev || FOREIGN.test(basename(path))) continue;
    if ((optional || devOptional) && !fs.existsSync(join(root, path))) continue;
    copy(join(root, path), join(stage, HOME, path), (name) => name !== 'node_modules' && !FOREIGN.test(name));
  }
}

function stageUnits(stage) {
  for (const name of fs.readdirSync(join(root, 'systemd'))) {
    copy(join(root, 'systemd', name), join(stage, 'usr/lib/systemd/user', name));
  }
}

function stageDocs(stage, node) {
  copy(join(root, 'README.md'), join(stage, DOCS, 'README.md'));
  copy(join(root, 'docs'), join(stage, DOCS, 'docs'));
  copy(node.license, join(stage, DOCS, 'LICENSE.node'));
  const notice =
    `This package carries Node.js ${node.version}, whose licence is in LICENSE.node, and the packages in\n` +
    `${HOME}/node_modules, each under its own licence. That of clientd follows.\n\n`;
  write(join(stage, DOCS, 'copyright'), notice + read('LICENSE'));
}

/** By the staged program, which shows too that it runs on what the package holds. */
function stageCompletions(stage) {
  const home = join(stage, HOME);
  const clientd = (...args) =>
    execFileSync(join(home, 'bin/node'), [join(home, 'dist/cli/main.js'), ...args], { encoding: 'utf8' });
  if (!/^ +completion\b/m.test(clientd('--help'))) return;
  for (const [shell, path] of Object.entries(COMPLETIONS)) {
    write(join(stage, path), clientd('completion', shell));
  }
}

/** Gives every entry a mode that does not depend on the checkout's umask, and lists the files. */
function settleModes(stage) {
  const files = [];
  for (const name of ['.', ...fs.readdirSync(stage, { recursive: true }).sort()]) {
    const path = join(stage, name);
    const stats = fs.statSync(path);
    fs.chmodSync(path, stats.isDirectory() || stats.mode & 0o100 ? 0o755 : 0o644);
    if (stats.isFile()) files.push(path);
  }
  return files;
}

/** The versions of glibc whose symbols a program or an addon asks for. */
function glibcVersionsIn(bytes) {
  if (bytes.toString('latin1', 0, 4) !== '\x7fELF') return [];
  return [...bytes.toString('latin1').matchAll(/\0GLIBC_(2\.\d+)/g)].map(([, version]) => version);
}

function stageControl(stage, files, { architecture, maintainer, node }) {
  const sums = [];
  const glibcVersions = [];
  let sizeKiB = 0;
  for (const file of files) {
    const bytes = fs.readFileSync(file);
    sums.push(`${createHash('md5').update(bytes).digest('hex')}  ${relative(stage, file)}\n`);
    glibcVersions.push(...glibcVersionsIn(bytes));
    sizeKiB += Math.ceil(bytes.length / 1024);
  }
  const glibc = glibcVersions.sort(compareVersions).at(-1);
  write(join(stage, 'DEBIAN/md5sums'), sums.join(''));
  write(
    join(stage, 'DEBIAN/control'),
    `Package: clientd
Version: ${manifest.version.replace('-', '~')}
Architecture: ${architecture}
Maintainer: ${maintainer}
Installed-Size: ${sizeKiB}
Depends: fuse3, libzstd1, libc6 (>= ${glibc}), libstdc++6
Recommends: ca-certificates, dbus-user-session
Suggests: jsonnet, libfuse2
Section: devel
Priority: optional
Description: per-user daemon for remote builds
 A caching Remote Execution API proxy, a lazy FUSE tree and Bazel's Output
 Service. It carries its own Node.js ${node.version}.
`,
  );
}

function buildDeb(stage, options) {
  const architecture = ARCHITECTURES[process.arch];
  if (!architecture) throw new Error(`${process.arch} is not supported`);
  const node = bundledNode(options.node, options['node-license']);
  stageProgram(stage, node);
  stageDependencies(stage);
  stageUnits(stage);
  stageDocs(stage, node);
  stageCompletions(stage);
  stageControl(stage, settleModes(stage), { architecture, maintainer: options.maintainer, node });

  fs.mkdirSync(options.output, { recursive: true });
  const deb = resolve(options.output, `clientd_${manifest.version}_${architecture}.deb`);
  execFileSync('dpkg-deb', ['--root-owner-group', `-Z${options.compression}`, '--build', stage, deb]);
  return deb;
}

process.umask(0o022);
const stage = fs.mkdtempSync(join(tmpdir(), 'clientd-deb-'));
try {
  console.log(buildDeb(stage, parseArgs({ options: OPTIONS }).values));
} catch (error) {
  console.error(`Could not build the .deb: ${error.message}`);
  process.exitCode = 1;
} finally {
  fs.rmSync(stage, { recursive: true, force: true });
}
