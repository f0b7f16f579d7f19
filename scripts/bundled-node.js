// Checks that a Node program can be carried to another machine, and finds its licence.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';

const OLDEST = '20.19.0';
const DESCRIBE = 'JSON.stringify([process.versions.node, process.arch, process.config.variables])';
/** From the prefix that holds bin/node: as in an archive of nodejs.org, and as in a Debian package of one. */
const LICENSE_PLACES = ['LICENSE', 'share/doc/nodejs/LICENSE', 'share/doc/node/LICENSE'];

export const compareVersions = (left, right) => left.localeCompare(right, 'en', { numeric: true });

function findLicense(program) {
  const candidates = LICENSE_PLACES.map((place) => join(dirname(program), '..', place));
  const found = candidates.find((file) => existsSync(file) && readFileSync(file, 'utf8').includes('Node.js'));
  if (!found) throw new Error(`found no licence beside ${program}; name it with --node-license`);
  return found;
}

/** Gives `{ program, version, license }`. */
export function bundledNode(path, license) {
  const program = realpathSync(path);
  const description = execFileSync(program, ['--print', DESCRIBE], { encoding: 'utf8', timeout: 60_000 });
  const [version, arch, variables] = JSON.parse(description);
  if (compareVersions(version, OLDEST) < 0) {
    throw new Error(`${program} is Node ${version}, and clientd needs ${OLDEST} or later`);
  }
  if (arch !== process.arch) {
    throw new Error(`${program} is for ${arch}, but the addons in node_modules are for ${process.arch}`);
  }
  const isShared = ([name, value]) => name.startsWith('node_shared') && String(value) === 'true';
  if (Object.entries(variables).some(isShared)) {
    throw new Error(`${program} needs shared libraries of its own; name a build from nodejs.org with --node`);
  }
  return { program, version, license: license ?? findLicense(program) };
}
