import { chmod, mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { errnoOf, failedPrecondition } from '../base/status-error.js';
import { syncPath } from './blob-files.js';
import type { SetAside } from './set-aside.js';

const FORMAT_VERSION = 1;

/** Creates the store's folder, or checks that this version can read it. A refusal changes nothing. */
export async function prepareFormat(folder: string, setAside: SetAside): Promise<void> {
  const path = join(folder, 'format');
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const text = await readFile(path, 'utf8').catch((error: unknown) => {
    if (errnoOf(error) !== 'ENOENT') throw error;
  });
  const isDamaged = text !== undefined && !/^[1-9]\d*\s*$/.test(text);
  if (isDamaged) {
    const name = `format-${Date.now()}`;
    setAside.move(path, name);
    setAside.report(`${path} names no format, so format ${FORMAT_VERSION} is assumed`, name);
  }
  if (text === undefined || isDamaged) {
    await writeFile(`${path}.new`, `${FORMAT_VERSION}\n`, { mode: 0o600 });
    await syncPath(`${path}.new`);
    await rename(`${path}.new`, path);
  } else if (Number(text) > FORMAT_VERSION) {
    throw failedPrecondition(
      `it has format ${Number(text)}, and this clientd reads only format ${FORMAT_VERSION}; ` +
        'upgrade clientd, or use another cache folder',
    );
  }
  await chmod(folder, 0o700);
}
