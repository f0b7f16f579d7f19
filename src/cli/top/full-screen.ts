const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';
const [CTRL_C, CTRL_D, CTRL_Z] = ['\x03', '\x04', '\x1a'];
const QUIT_KEYS = ['q', 'Q', CTRL_C, CTRL_D];
const QUIT_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const;

export interface ScreenSize {
  readonly rows: number;
  readonly columns: number;
}

/** The terminal's alternate screen, with no cursor and no wrapping, until `close`. */
export class FullScreen {
  private readonly quitting = new AbortController();
  /** Aborts when the user wants out. */
  readonly quit = this.quitting.signal;
  private render: (size: ScreenSize) => string[] = () => [];

  constructor() {
    for (const signal of QUIT_SIGNALS) process.on(signal, this.abort);
    process.on('SIGCONT', this.enter);
    process.stdout.on('resize', this.draw);
    if (process.stdin.isTTY) process.stdin.on('data', this.onKeys).on('error', this.abort);
    this.enter();
  }

  /** `render` is called again when the window changes its size. */
  show(render: (size: ScreenSize) => string[]): void {
    this.render = render;
    this.draw();
  }

  close(): void {
    for (const signal of QUIT_SIGNALS) process.off(signal, this.abort);
    process.off('SIGCONT', this.enter);
    process.stdout.off('resize', this.draw);
    this.leave();
    process.stdin.off('data', this.onKeys).pause();
  }

  private readonly abort = (): void => this.quitting.abort();

  private readonly enter = (): void => {
    if (process.stdin.isTTY) process.stdin.setRawMode(true);
    process.stdout.write(ENTER);
    this.draw();
  };

  private leave(): void {
    process.stdout.write(LEAVE);
    if (process.stdin.isTTY) process.stdin.setRawMode(false);
  }

  private readonly draw = (): void => {
    const size = { rows: process.stdout.rows || 24, columns: process.stdout.columns || 80 };
    const lines = this.render(size).slice(0, size.rows);
    // Erasing after a line that fills its row would take its last character.
    const rows = lines.map((line) => `\x1b[2K${[...line].slice(0, size.columns).join('')}`);
    process.stdout.write(`\x1b[H${rows.join('\r\n')}${lines.length < size.rows ? '\r\n\x1b[J' : ''}`);
  };

  /** In raw mode the terminal sends no signals for keys. */
  private readonly onKeys = (keys: Buffer): void => {
    if (QUIT_KEYS.some((key) => keys.includes(key))) return this.abort();
    if (!keys.includes(CTRL_Z)) return;
    this.leave();
    process.kill(process.pid, 'SIGTSTP');
    this.enter();
  };
}
