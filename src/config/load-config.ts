import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { StatusError, errnoOf, invalidArgument } from '../base/status-error.js';
import type { Config } from './config.js';
import { type Locations, findLocations } from './locations.js';
import { parseConfig } from './parse-config.js';

export interface LoadedConfig {
  readonly config: Config;
  /** Nothing when only the defaults apply. */
  readonly file: string | undefined;
}

/** A Jsonnet file is found too, so that it is refused rather than passed over in silence. */
function findConfigFile({ configDirectory }: Locations): string | undefined {
  const candidates = ['clientd.json', 'clientd.jsonnet'].map((name) => join(configDirectory, name));
  return candidates.find((file) => existsSync(file));
}

/** V8's message may quote the text around the fault, which is not for a log. It gives an offset, not a line. */
function describeSyntaxError(message: string, text: string): string {
  const [, what, offset] = /^(.*?)(?: in JSON)? at position (\d+)/.exec(message) ?? [];
  if (what === undefined) return message.replace(/, (\.\.\.)?".*$/s, '');
  return `${what} on line ${text.slice(0, Number(offset)).split('\n').length}`;
}

async function readConfigFile(file: string): Promise<unknown> {
  if (file.endsWith('.jsonnet')) {
    throw invalidArgument(`${file}: Jsonnet is not supported; write the config as JSON, in clientd.json`);
  }
  let text: string;
  try {
    text = (await readFile(file, 'utf8')).replace(/^\uFEFF/, '');
  } catch (error) {
    const reason = errnoOf(error) === 'ENOENT' ? 'no such file' : StatusError.from(error).message;
    throw invalidArgument(`${file}: ${reason}`, { cause: error });
  }
  try {
    return text.trim() === '' ? {} : JSON.parse(text);
  } catch (error) {
    throw invalidArgument(
      `${file}: not valid JSON: ${describeSyntaxError(StatusError.from(error).message, text)}`,
    );
  }
}

/** Loads the named file, else the user's own, else the defaults. */
export async function loadConfig(named: string | undefined, env: NodeJS.ProcessEnv): Promise<LoadedConfig> {
  const locations = findLocations(env);
  const file = named === undefined ? findConfigFile(locations) : resolve(named);
  const value = file === undefined ? {} : await readConfigFile(file);
  return { config: parseConfig(value, file ?? 'the default config', locations, env), file };
}
