import { lstat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { errnoOf, invalidArgument } from '../base/status-error.js';
import { readConfigText } from './config-text.js';
import type { Config } from './config.js';
import { evaluateJsonnet } from './evaluate-jsonnet.js';
import { type Locations, findLocations } from './locations.js';
import { parseConfig } from './parse-config.js';
import { parseJson } from './parse-json.js';
import { isWithin } from './schema.js';

export interface LoadedConfig {
  readonly config: Config;
  /** Nothing when only the defaults apply. */
  readonly file: string | undefined;
}

/** A broken link or a closed folder counts as a file, so that reading it fails and the defaults do not take over. */
async function changedAtMs(file: string): Promise<number | undefined> {
  try {
    return (await lstat(file)).mtimeMs;
  } catch (error) {
    if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENOTDIR') return undefined;
    throw invalidArgument(`${file}: cannot be looked for (${errnoOf(error)})`, { cause: error });
  }
}

/** The user's own config file, if there is one. */
async function findConfigFile({ configDirectory }: Locations): Promise<string | undefined> {
  const json = join(configDirectory, 'clientd.json');
  const jsonnet = join(configDirectory, 'clientd.jsonnet');
  const jsonAtMs = await changedAtMs(json);
  const jsonnetAtMs = await changedAtMs(jsonnet);
  if (jsonnetAtMs === undefined) return jsonAtMs === undefined ? undefined : json;
  if (jsonAtMs === undefined) return jsonnet;
  const [older, newer] = jsonAtMs <= jsonnetAtMs ? [json, jsonnet] : [jsonnet, json];
  throw invalidArgument(
    `there are two configs; move what you need into ${newer}, and remove the older, ${older}`,
  );
}

async function readConfigFile(file: string, env: NodeJS.ProcessEnv): Promise<unknown> {
  const saved = await readConfigText(file);
  const isJsonnet = /\.(jsonnet|libsonnet)$/i.test(file) && saved.text.trim() !== '';
  return parseJson(isJsonnet ? await evaluateJsonnet(file, saved, env) : saved.text, file);
}

/** Loads the named file, else the user's own, else the defaults. `amend` lays the command line over it. */
export async function loadConfig(
  named: string | undefined,
  env: NodeJS.ProcessEnv,
  amend = (value: unknown): unknown => value,
): Promise<LoadedConfig> {
  const locations = findLocations(env);
  const file = named === undefined ? await findConfigFile(locations) : resolve(named);
  const value = file === undefined ? {} : await readConfigFile(file, env);
  const config = parseConfig(amend(value), file ?? 'the default config', locations, env);
  // On a reload, the daemon would wait on itself to read it.
  if (file !== undefined && config.mount && isWithin(file, config.mount.path)) {
    throw invalidArgument(`${file}: mount.path: the mount would hide this file; move one of them`);
  }
  return { config, file };
}
