import type { Command } from 'commander';
import { ExitCode, defineCommand } from './command.js';
import type { CheckResult } from './doctor/check.js';
import type { Options, Report } from './doctor/examine.js';
import { formatCount, paint, printJson, printLines, printable } from './terminal.js';

const EXIT_GRACE_MS = 3000;

function describeCheck({ name, findings, summary }: CheckResult): string[] {
  if (findings.length === 0) return [`${paint('green', 'ok   ')}  ${printable(`${name}: ${summary}`)}`];
  return findings.flatMap(({ message, remedy, fix }) => [
    `${paint('red', 'FAULT')}  ${printable(`${name}: ${message}`)}`,
    `       remedy: ${printable(remedy)}${fix ? ' (--fix does this)' : ''}`,
  ]);
}

function describe({ checks, fixes }: Report): string[] {
  const faults = checks.flatMap((check) => check.findings).length;
  return [
    ...fixes.map(({ message, error }) =>
      error === undefined
        ? `${paint('green', 'fixed')}  ${printable(message)}`
        : `${paint('yellow', 'tried')}  ${printable(`${message}: ${error}`)}`,
    ),
    ...checks.flatMap(describeCheck),
    '',
    faults === 0 ? 'Nothing is at fault.' : `Found ${formatCount(faults, 'fault')}.`,
  ];
}

async function doctor(options: Options & { json?: boolean }): Promise<void> {
  const { examine } = await import('./doctor/examine.js');
  const report = await examine(options);
  const ok = report.checks.every(({ findings }) => findings.length === 0);
  const checks = report.checks.map((check) => ({
    ...check,
    findings: check.findings.map(({ fix, ...finding }) => ({ ...finding, fixable: fix !== undefined })),
  }));
  if (options.json) printJson({ ok, checks, fixes: report.fixes });
  else printLines(describe(report));
  if (!ok) process.exitCode = ExitCode.FAILURE;

  // A check that ran out of time may have left a thread in the kernel, and process.exit would wait for it.
  if (checks.some(({ findings }) => findings.some(({ id }) => id === 'check-timed-out'))) {
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), EXIT_GRACE_MS).unref();
  }
}

export function addDoctorCommand(program: Command): void {
  defineCommand(program, {
    usage: 'doctor',
    description: "find what is wrong with this machine, the config, the clusters or Bazel's flags",
    examples: ['clientd doctor', 'clientd doctor --fix', 'clientd doctor --bazel-config remote'],
    reports: true,
  })
    .option('--fix', 'apply the safe remedies, and check again')
    .option('--config <file>', "the config file (default: the running daemon's, else your own)")
    .option('--bazel-config <names...>', "Bazel's --config names to check with (default: clientd)")
    .action(doctor);
}
