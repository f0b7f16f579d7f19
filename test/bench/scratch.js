// Rows that write into scratch/, against the same on the disk.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { diskFolder, mapSides, shellIn, startCluster, startMounts, untilIdle } from './mounts.js';

const FOLDERS = 200;
const FILES_PER_FOLDER = 100;
const FILE_BYTES = 4096;
const LARGE_BYTES = 512 * 1024 * 1024;
const CHECKSUM = 'find . -type f | sort | xargs cat | cksum';

/** `prepare(folder)` fills a folder with what `script` must write, and gives the script's `$2`. */
function writingRow({ prepare, script, ...row }) {
  async function setUp(bench) {
    const source = join(diskFolder(bench.cleanup), 'source');
    mkdirSync(source);
    const input = await prepare(source);
    const expected = await shellIn(source, CHECKSUM);
    const daemons = await startMounts(await startCluster(bench), bench.cleanup);
    bench.watch(daemons.clientd);
    const places = {
      disk: diskFolder(bench.cleanup),
      ...mapSides(daemons, ({ mountPath }) => join(mountPath, 'scratch')),
    };
    const side = (place, name) => async () => {
      const startMs = performance.now();
      await shellIn(place, `mkdir work; cd work; ${script}`, input);
      const tookMs = performance.now() - startMs;
      if (name === 'clientd') assert.equal(await shellIn(join(place, 'work'), CHECKSUM), expected);
      await shellIn(place, 'rm -r work');
      if (daemons[name]) await untilIdle(daemons[name]);
      return tookMs;
    };
    return { sides: mapSides(places, side) };
  }
  return { ...row, setUp };
}

export const scratchRows = [
  writingRow({
    name: 'unpack',
    description: 'unpack 20,000 files of 4 KiB into scratch/ with tar',
    goals: { disk: 4 },
    rounds: 3,
    warmUpRounds: 0,
    script: 'tar -x --no-same-owner --no-same-permissions -f "$2"',
    async prepare(source) {
      for (let folder = 0; folder < FOLDERS; folder++) {
        mkdirSync(join(source, `${folder}`));
        for (let file = 0; file < FILES_PER_FOLDER; file++)
          writeFileSync(join(source, `${folder}/${file}`), randomBytes(FILE_BYTES));
      }
      await shellIn(source, 'tar -cf "$2" *', `${source}.tar`);
      return `${source}.tar`;
    },
  }),
  writingRow({
    name: 'write-large',
    description: 'write 512 MiB into scratch/, 1 MiB at a time',
    goals: { disk: 2 },
    rounds: 5,
    warmUpRounds: 1,
    script: 'dd if="$2" of=large bs=1M status=none',
    prepare(source) {
      writeFileSync(join(source, 'large'), Buffer.alloc(LARGE_BYTES, randomBytes(1_000_003)));
      return join(source, 'large');
    },
  }),
];
