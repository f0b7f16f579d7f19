// Generates the message classes, then type-checks and compiles src/ into dist/.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { generateProtos } from './generate-protos.js';

const root = fileURLToPath(new URL('..', import.meta.url));
await generateProtos(root);

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const { status } = spawnSync(process.execPath, [tsc, '--project', root], { stdio: 'inherit' });
if (status !== 0) process.exit(status ?? 1);

const command = join(root, 'dist/cli/main.js');
if (existsSync(command)) chmodSync(command, 0o755);
