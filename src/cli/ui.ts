import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { printJson, printLines, printable } from './terminal.js';

const OPEN_TIMEOUT_MS = 30_000;

interface UiOptions {
  readonly open: boolean;
  readonly port?: number;
  readonly json?: boolean;
}

function parsePort(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 to 65535.');
}

/** $BROWSER counts even without a display: an editor's remote terminal sets it to reach the user's desktop. */
function browsersToTry({ BROWSER, DISPLAY, WAYLAND_DISPLAY }: NodeJS.ProcessEnv): string[] {
  if (BROWSER) return BROWSER.split(':').filter((browser) => browser.trim() !== '');
  return DISPLAY || WAYLAND_DISPLAY ? ['xdg-open'] : [];
}

/** `browser` is a program with any arguments, in which `%s` may stand for the URL. */
async function tryBrowser(browser: string, url: string): Promise<boolean> {
  const [program = '', ...words] = existsSync(browser) ? [browser] : browser.trim().split(/\s+/);
  const args = words.some((word) => word.includes('%s'))
    ? words.map((word) => word.replaceAll('%s', url))
    : [...words, url];
  try {
    // The browser outlives us, and its folder must not keep the mount busy.
    const child = spawn(program, args, { cwd: '/', detached: true, stdio: 'ignore' });
    child.unref();
    await once(child, 'spawn');
    return true;
  } catch {
    return false;
  }
}

async function openBrowser(url: string): Promise<void> {
  const browsers = browsersToTry(process.env);
  for (const browser of browsers) {
    if (await tryBrowser(browser, url)) return;
  }
  if (browsers.length === 0) return;
  const tried = printable(browsers.join(' or '));
  process.stderr.write(`clientd: could not start ${tried}; open the URL yourself, or set $BROWSER\n`);
}

async function ui({ open, port = 0, json }: UiOptions): Promise<void> {
  const { Ui } = await import('../reapi/ui-methods.js');
  const { url } = await DaemonClient.with((daemon) =>
    daemon.unary(Ui.open, { port }, { timeoutMs: OPEN_TIMEOUT_MS }),
  );
  if (json) printJson({ url });
  else printLines([url]);
  if (open) await openBrowser(url);
}

export function addUiCommand(program: Command): void {
  defineCommand(program, {
    usage: 'ui',
    description: 'show builds, their actions and the traffic in a browser',
    examples: ['clientd ui', 'clientd ui --no-open --port 8984'],
    reports: true,
  })
    .option('--no-open', 'only print the URL')
    .option('--port <number>', 'serve the page on this port of 127.0.0.1 (default: any free one)', parsePort)
    .action(ui);
}
