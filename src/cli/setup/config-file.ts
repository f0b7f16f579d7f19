import { join } from 'node:path';
import { applyEdits, modify, parse } from 'jsonc-parser';
import { failedPrecondition, quote } from '../../base/status-error.js';
import type { Config } from '../../config/config.js';
import { loadConfig } from '../../config/load-config.js';
import type { Locations } from '../../config/locations.js';
import { parseConfig } from '../../config/parse-config.js';
import { readIfPresent } from '../../base/user-file.js';
import type { SetupChanges } from './setup-changes.js';

const EMPTY_CONFIG = '{\n  "clusters": {}\n}\n';
const BOM = '\uFEFF';

export interface ClusterOption {
  readonly prefix: string;
  readonly url: string;
}

/** `[NAME=]URL`. A socket's path may hold "=", but a name holds no ":". */
export function parseClusterOption(text: string): ClusterOption {
  const [, prefix = '', url = text] = /^([^=:]*)=(.*)$/s.exec(text) ?? [];
  return { prefix, url };
}

export function configPathOf({ configDirectory }: Locations): string {
  return join(configDirectory, 'clientd.json');
}

function valueOf(text: string): { clusters?: Record<string, unknown> } | undefined {
  return parse(text.replace(BOM, ''), [], { allowTrailingComma: true }) as ReturnType<typeof valueOf>;
}

/** Sets or removes one cluster, and keeps the comments, line ends and indentation around it. */
function withCluster(text: string, prefix: string, url: string | undefined): string {
  const bom = text.startsWith(BOM) ? BOM : '';
  const body = text.slice(bom.length);
  const indent = /^[ \t]+(?=")/m.exec(body)?.[0] ?? '  ';
  const formattingOptions = { insertSpaces: !indent.includes('\t'), tabSize: indent.length };
  return bom + applyEdits(body, modify(body, ['clusters', prefix], url, { formattingOptions }));
}

/** Gives the config as it is with `clusters`, and whether that is news. Nothing is written unless it is valid. */
export async function writeConfig(
  changes: SetupChanges,
  clusters: readonly ClusterOption[],
): Promise<{ config: Config; file: string; isChanged: boolean }> {
  const { locations, record } = changes;
  const loaded = await loadConfig(undefined, process.env);
  const file = loaded.file ?? configPathOf(locations);
  const urlOf = (name: string): string | undefined =>
    loaded.config.clusters.find(({ prefix }) => prefix === name)?.url;
  const wanted = clusters.filter(({ prefix, url }) => urlOf(prefix) !== url);
  if (loaded.file !== undefined && wanted.length === 0)
    return { config: loaded.config, file, isChanged: false };

  const urls = Object.fromEntries(wanted.map(({ prefix, url }) => [prefix, url]));
  // First, since the messages below repeat the URLs, and a refused one may hold a password.
  parseConfig({ clusters: urls }, '--cluster', locations, process.env);
  if (file.endsWith('.jsonnet')) {
    throw failedPrecondition(
      `${file} is Jsonnet, which setup does not edit; add this to its object, and run setup again:\n` +
        `  clusters+: ${JSON.stringify(urls)},`,
    );
  }

  let text = readIfPresent(file)?.toString() ?? EMPTY_CONFIG;
  if (!changes.isUntouched(file)) record.formerUrls = {};
  const lines: string[] = [];
  for (const { prefix, url } of wanted) {
    const entry = valueOf(text)?.clusters?.[prefix];
    if (typeof entry === 'object' && entry !== null && Object.keys(entry).length > 1) {
      throw failedPrecondition(
        `cluster ${quote(prefix)} in ${file} has settings, perhaps credentials, that are meant for ${urlOf(prefix)}; ` +
          'change its url there, or give the new cluster another name with --cluster NAME=URL',
      );
    }
    text = withCluster(text, prefix, url);
    const former = urlOf(prefix);
    if (!(prefix in record.formerUrls)) record.formerUrls[prefix] = former ?? null;
    if (former !== undefined) lines.push(`- clusters[${quote(prefix)}]: ${former}`);
    lines.push(`+ clusters[${quote(prefix)}]: ${url}`);
  }
  const config = parseConfig(valueOf(text), file, locations, process.env);
  return { config, file, isChanged: changes.write(file, Buffer.from(text), lines) };
}

/** Takes the clusters of `setup` out of a config that was the user's before. */
export function restoreClusters(changes: SetupChanges): void {
  const file = configPathOf(changes.locations);
  let text = readIfPresent(file)?.toString() ?? EMPTY_CONFIG;
  const lines: string[] = [];
  for (const [prefix, url] of Object.entries(changes.record.formerUrls)) {
    text = withCluster(text, prefix, url ?? undefined);
    lines.push(url === null ? `- clusters[${quote(prefix)}]` : `+ clusters[${quote(prefix)}]: ${url}`);
  }
  changes.write(file, Buffer.from(text), lines);
}
