import { resolve as resolvePath } from 'node:path';
import { type Command, Option } from 'commander';
import { systemClock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import {
  type BazelRemoteFlags,
  addBazelRemoteFlags,
  givenFlags,
  holdsBazelRemoteFiles,
  withFlags,
} from './bazel-remote-flags.js';
import { readyMessage } from './ready-message.js';
import { FAILED_STATUS, isServiceStopping } from './systemctl.js';

/** SIGHUP is among them so that closing the terminal leaves no dead mount. */
const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP'] as const;
const STOP_TIMEOUT_MS = 20_000;
const MAX_LOG_BYTES = 8 * 1024 * 1024;

type ServeOptions = { config?: string; stderrFile?: string } & BazelRemoteFlags;

/** Resolves when the daemon should stop, and from then on bounds the life of the process. */
function stopRequested(log: Log): Promise<void> {
  return new Promise<void>((resolve) => {
    // A repeated signal changes nothing: under npm, one Ctrl-C arrives twice.
    for (const signal of STOP_SIGNALS) process.on(signal, () => resolve());
    process.on('uncaughtException', (error) => {
      process.exitCode = 1;
      resolve();
      log.fatal({ err: error }, 'stopping after an unexpected error');
    });
  }).then(() => {
    const giveUp = (): void => {
      log.fatal(`did not stop within ${STOP_TIMEOUT_MS / 1000} s`);
      // process.exit would wait for a thread that may be the thing that is stuck.
      process.kill(process.pid, 'SIGKILL');
    };
    setTimeout(giveUp, STOP_TIMEOUT_MS).unref();
  });
}

async function serve(options: ServeOptions): Promise<void> {
  // Loaded here, so that other commands start without them.
  const { loadConfig } = await import('../config/load-config.js');
  const { createLog, isJournal } = await import('../base/log.js');
  const named = options.config === undefined ? undefined : resolvePath(options.config);
  // The command that starts a daemon in the background waits at the usual socket, whatever the variables say.
  const flags = options.stderrFile === undefined ? givenFlags(options) : undefined;
  const env = flags?.dir ? { ...process.env, XDG_CACHE_HOME: flags.dir } : process.env;
  const load = (): ReturnType<typeof loadConfig> =>
    loadConfig(named, env, flags && ((value) => withFlags(value, flags)));
  const { config, file } = await load();
  const log = createLog(
    config.log.level,
    options.stderrFile === undefined ? undefined : { path: options.stderrFile, maxSizeBytes: MAX_LOG_BYTES },
  );
  if (flags?.dir && holdsBazelRemoteFiles(flags.dir)) {
    log.warn(
      `bazel-remote's files in ${flags.dir} are left alone: they give no hits, and take room beyond --max_size`,
    );
  }
  const stopping = stopRequested(log);
  const { ServiceManager } = await import('../daemon/service-manager.js');
  const manager = new ServiceManager(process.env, log);

  // The serving process must never touch its own mount, and the shell that started it may be in there.
  process.chdir('/');
  const { limitHeapGrowth } = await import('../reapi/spent-buffers.js');
  const { startDaemon } = await import('../daemon/daemon.js');
  const daemon = await startDaemon({ config, source: { file, load }, manager, clock: systemClock, log });
  limitHeapGrowth();
  try {
    log.info(
      { pid: process.pid, config: file, socket: config.socketPath, mount: daemon.mountPath },
      'serving',
    );
    // Whoever reads the message may leave without ending the daemon.
    process.stdout.on('error', () => undefined);
    if (!isJournal(process.stdout.fd)) process.stdout.write(readyMessage(config, daemon));
    else if (daemon.mountProblem) log.warn(`serving without the mount: ${daemon.mountProblem}`);
    manager.notify('READY=1', `STATUS=Serving ${daemon.mountPath ?? 'without a mount'}`);
    await stopping;
    manager.notify('STOPPING=1');
    // So that the mount is gone by the time that "systemctl stop" returns.
    if (process.env.SYSTEMD_EXEC_PID === String(process.pid))
      manager.isLastDaemon = await isServiceStopping();
  } finally {
    await daemon.stop();
  }
  log.info('stopped');
}

/** "clientd start" and "systemctl status" show the reason, since not every user may read the journal. */
async function serveOrTellWhyNot(options: ServeOptions): Promise<void> {
  // Serving takes systemd's variables out of the environment.
  const env = { ...process.env };
  try {
    await serve(options);
  } catch (error) {
    if (env.NOTIFY_SOCKET) {
      const { createLog } = await import('../base/log.js');
      const { ServiceManager } = await import('../daemon/service-manager.js');
      const reason = StatusError.from(error).message.replaceAll('\n', ' | ');
      new ServiceManager(env, createLog('warn')).notify(`STATUS=${FAILED_STATUS}${reason}`);
    }
    throw error;
  }
}

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('run the daemon in the foreground, until SIGTERM or Ctrl-C')
    .option(
      '--config <file>',
      'the config file (default: clientd.json or clientd.jsonnet in ~/.config/clientd)',
    )
    .addOption(new Option('--stderr-file <file>', 'where standard error goes, to keep that small').hideHelp())
    .addHelpText(
      'after',
      '\nExamples:\n  clientd serve --config clientd.json\n  clientd serve --dir ~/builds --max_size 50',
    )
    .action(serveOrTellWhyNot);
  addBazelRemoteFlags(command);
}
