import { spawn } from 'node:child_process';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { invalidArgument } from '../base/status-error.js';
import { type ConfigText, MAX_CONFIG_BYTES } from './config-text.js';

const LIBRARY = '@hanazuki/node-jsonnet';
const IMPORT_FOLDER = fileURLToPath(new URL('../../configs', import.meta.url));
const LIBRARY_PROGRAM = fileURLToPath(new URL('./jsonnet-library.js', import.meta.url));
const TIMEOUT_MS = 10_000;
/** The shell's exit code. */
const NOT_FOUND = 127;

interface Run {
  readonly file: string;
  readonly input: string;
  readonly env: NodeJS.ProcessEnv;
  readonly timeoutMs: number;
}

interface Outcome {
  readonly code: number | null;
  readonly output: string;
  readonly errors: string;
}

function run(command: readonly string[], { file, input, env, timeoutMs }: Run): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    // `spawn` blocks the loop until `exec`, so the shell looks for the program: PATH may lead into the mount.
    const child = spawn('/bin/sh', ['-c', 'exec "$@"', 'sh', ...command], { cwd: '/', env });
    const fail = (problem: string): void => {
      clearTimeout(timer);
      child.kill('SIGKILL');
      child.stdout.destroy();
      child.stderr.destroy();
      reject(invalidArgument(`${file}: Jsonnet ${problem}`));
    };
    const timer = setTimeout(() => fail(`gave no answer in ${timeoutMs / 1000} s`), timeoutMs);
    const collected = { output: '', errors: '' };
    const collect = (name: keyof typeof collected) => (chunk: string) => {
      collected[name] += chunk;
      if (collected[name].length > MAX_CONFIG_BYTES) fail('printed over 1 MiB, too much for a config');
    };
    child.on('error', (error) => fail(`could not be started (${error.message})`));
    child.stdout.setEncoding('utf8').on('data', collect('output'));
    child.stderr.setEncoding('utf8').on('data', collect('errors'));
    // The program need not read it.
    child.stdin.on('error', () => {}).end(input);
    child.on('close', (code) => {
      clearTimeout(timer);
      resolve({ code, ...collected });
    });
  });
}

/** Beside clientd, as after `npm install -g`, or beside the config. */
function findLibrary(file: string): string | undefined {
  for (const base of [import.meta.url, file]) {
    try {
      return createRequire(base).resolve(LIBRARY);
    } catch {
      // It is not installed there.
    }
  }
  return undefined;
}

/** The fault and its place. Source lines and string tokens are left out, since they can hold a credential. */
function describeFailure({ code, errors }: Outcome, file: string): string {
  const lines = errors.replaceAll('<stdin>', file).split('\n');
  const [first, ...rest] = lines.filter((line) => line.trim() !== '' && !line.startsWith('TRACE:'));
  if (first === undefined) return `Jsonnet ended with ${code === null ? 'a signal' : `exit code ${code}`}`;
  const fault = first
    .replace(/(\(STRING\w*), .*|((?:unexpected|got):?) ["'].{4,}/i, '$1$2 …')
    .replace('(STRING', '(a STRING');
  const place = rest.map((line) => /^\t(\/[^\t]+:[\d(][\d():-]*)/.exec(line)?.[1]).find(Boolean);
  const advice = first.includes('bb_clientd_defaults')
    ? "; clientd's defaults are in 'clientd_defaults.jsonnet'"
    : '';
  return `${fault}${place ? ` (at ${place})` : ''}${advice}`;
}

/** Gives JSON. The environment's variables are there for `std.extVar`. */
export async function evaluateJsonnet(
  file: string,
  { text, isPlain }: ConfigText,
  env: NodeJS.ProcessEnv,
  timeoutMs = TIMEOUT_MS,
): Promise<string> {
  const options = { file, input: text, env, timeoutMs };
  // By name alone, so that no value shows in the list of processes.
  const names = Object.keys(env).filter((name) => /^[a-z]\w*$/i.test(name) && env[name] !== undefined);
  const variables = names.flatMap((name) => ['--ext-str', name]);
  // Jsonnet takes neither a byte order mark nor UTF-16, so such a file goes in decoded.
  const source = isPlain ? [file] : ['-J', dirname(file), '-'];
  let outcome = await run(['jsonnet', ...variables, '-J', IMPORT_FOLDER, ...source], options);
  if (outcome.code === NOT_FOUND) {
    const library = findLibrary(file);
    if (library === undefined) {
      throw invalidArgument(
        `${file}: Jsonnet is not installed; run "sudo apt-get install jsonnet" or "npm install -g ${LIBRARY}", ` +
          'or write the config as clientd.json',
      );
    }
    outcome = await run([process.execPath, LIBRARY_PROGRAM, library, IMPORT_FOLDER, file], options);
  }
  if (outcome.code !== 0) throw invalidArgument(`${file}: ${describeFailure(outcome, file)}`);
  return outcome.output;
}
