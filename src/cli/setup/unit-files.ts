import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Locations } from '../../config/locations.js';
import { CLIENTD_COMMAND } from '../daemon-process.js';
import { SERVICE } from '../systemctl.js';

export const UNITS = [SERVICE, 'clientd-unmount.service'];

/** Inside a unit, "%" starts a specifier even within quotes. */
function unitWord(word: string): string {
  return (/^[\w@=:,./+-]+$/.test(word) ? word : JSON.stringify(word)).replaceAll('%', '%%');
}

/** A packaged unit, with this installation's paths and this user's folders. */
export function renderUnit(name: string, { configDirectory, cacheDirectory }: Locations): string {
  const [node, script] = CLIENTD_COMMAND;
  // Variables are expanded in arguments, but not in the program's path.
  const command = `${unitWord(node)} ${unitWord(script.replaceAll('$', '$$$$'))}`;
  // The manager does not read the shell's profile, where these are often set.
  const variables = [
    `XDG_CONFIG_HOME=${dirname(configDirectory)}`,
    `XDG_CACHE_HOME=${dirname(cacheDirectory)}`,
  ];
  const environment = variables.map((variable) => `Environment=${unitWord(variable)}\n`).join('');
  return readFileSync(new URL(`../../../systemd/${name}`, import.meta.url), 'utf8')
    .replaceAll('/usr/bin/clientd', () => command)
    .replace('[Service]\n', (heading) => heading + environment);
}
