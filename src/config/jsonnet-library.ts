// A program: evaluates standard input with @hanazuki/node-jsonnet, which only killing a process can interrupt.
import { createRequire } from 'node:module';
import { text } from 'node:stream/consumers';

interface Interpreter {
  addJpath(path: string): unknown;
  extString(name: string, value: string): unknown;
  evaluateSnippet(snippet: string, filename: string): Promise<string>;
}

const [library = '', importFolder = '', file = ''] = process.argv.slice(2);
try {
  const { Jsonnet } = createRequire(import.meta.url)(library) as { Jsonnet: new () => Interpreter };
  const interpreter = new Jsonnet();
  // The last one added is searched first.
  const folders = (process.env.JSONNET_PATH ?? '').split(':').filter(Boolean).reverse();
  for (const folder of [...folders, importFolder]) interpreter.addJpath(folder);
  for (const [name, value = ''] of Object.entries(process.env)) interpreter.extString(name, value);
  process.stdout.write(await interpreter.evaluateSnippet(await text(process.stdin), file));
} catch (error) {
  process.stderr.write(error instanceof Error ? error.message : String(error));
  process.exitCode = 1;
}
