import type { Clock } from '../../base/clock.js';
import { StatusError, unauthenticated } from '../../base/status-error.js';
import type { HeaderSource } from '../../config/config.js';
import { isHeaderValue } from '../../config/header-syntax.js';
import type { HeaderValues } from './credential.js';
import { RereadFile } from './reread-file.js';

/** The cluster key `headers`. */
export class FixedHeaders {
  private readonly entries: { name: string; source: HeaderSource; file: RereadFile | undefined }[];

  constructor(sources: Readonly<Record<string, HeaderSource>>, clock: Clock) {
    this.entries = Object.entries(sources).map(([name, source]) => {
      return {
        name,
        source,
        file: source.file === undefined ? undefined : new RereadFile(source.file, clock),
      };
    });
  }

  /** `headers`, and after them each fixed one whose name they lack. */
  async addTo(headers: HeaderValues): Promise<HeaderValues> {
    if (this.entries.length === 0) return headers;
    const all = new Map(headers);
    for (const { name, source, file } of this.entries) {
      if (all.has(name)) continue;
      const text = await file?.read().catch((cause) => {
        throw unauthenticated(`the header ${name}: ${StatusError.from(cause).message}`);
      });
      const value = (text ?? (source.value ?? source.env?.value)?.reveal() ?? '').trim();
      if (!isHeaderValue(value)) {
        const problem = value === '' ? 'is empty or not set' : 'is not one line of printable ASCII';
        throw unauthenticated(`the header ${name}: its value ${problem}; ${remedyFor(name, source)}`);
      }
      all.set(name, [(source.prefix ?? '') + value]);
    }
    return all;
  }

  invalidate(): void {
    for (const { file } of this.entries) file?.invalidate();
  }

  /** How to renew those that `isWanted` picks. */
  remedy(isWanted: (name: string) => boolean): string {
    const wanted = this.entries.filter(({ name }) => isWanted(name));
    return wanted.map(({ name, source }) => remedyFor(name, source)).join(', or ');
  }
}

function remedyFor(name: string, { file, env }: HeaderSource): string {
  if (file !== undefined) return `write a valid value to ${file}`;
  return `set ${env ? `$${env.name}` : `headers.${name} in the config`} and restart clientd`;
}
