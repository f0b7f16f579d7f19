import { posix } from 'node:path';
import { type StatusError, internal, invalidArgument, quote } from '../base/status-error.js';
import { execLine, word } from '../reapi/command-script.js';
import type { re } from '../reapi/messages.js';

/** Where `env` looks when the Command sets no PATH. */
const DEFAULT_PATH = '/bin:/usr/bin';
const Report = { STARTED: 'started', MISSING: 'missing', NOT_EXECUTABLE: 'not executable' } as const;

/**
 * Stands in for a PID namespace. When descriptor 4 ends, it stops the session's processes and their descendants
 * until it finds no more, so that none can fork away, and then kills them.
 */
const WATCHDOG = `(
  trap '' HUP INT TERM
  read -r _ <&4
  read -r self _ </proc/self/stat
  found=' ' more=yes
  while [ "$more" ]; do
    more=
    for file in /proc/[0-9]*/stat; do
      read -r line <"$file" || continue
      pid=\${line%% *}
      case " $self$found" in *" $pid "*) continue ;; esac
      set -- \${line##*) }
      case $found in *" $2 "*) ;; *) [ "$4" = $$ ] || continue ;; esac
      kill -STOP "$pid"
      found=" $pid$found" more=yes
    done
  done
  kill -KILL $found 0
) >/dev/null 2>&1 3>&- &`;

function searchPathOf(command: re.ICommand): string {
  const variable = command.environmentVariables?.findLast(({ name }) => name === 'PATH');
  return variable ? (variable.value ?? '') : DEFAULT_PATH;
}

/**
 * The sh script that enters the root and runs the program, neither of which the daemon may do in its own mount.
 * It reports on descriptor 2. The program's standard error is descriptor 3.
 */
export function supervisorScript(command: re.ICommand, root: string, isConfined: boolean): string {
  const program = command.arguments?.[0] ?? '';
  const folders = program.includes('/') ? [''] : searchPathOf(command).split(':');
  const candidates = folders.map((folder) => word(folder === '' ? program : `${folder}/${program}`));
  return `${isConfined ? '' : WATCHDOG}
umask 022
cd -P ${word(posix.join(root, command.workingDirectory ?? ''))} || exit
report='${Report.MISSING}'
for file in ${candidates.join(' ')}; do
  [ -e "$file" ] || continue
  report='${Report.NOT_EXECUTABLE}'
  if [ -f "$file" ] && [ -x "$file" ]; then report='${Report.STARTED}'; break; fi
done
echo "$report" >&2 && [ "$report" = '${Report.STARTED}' ] || exit
(${execLine(command)} </dev/null 2>&3 3>&- 4<&-)
exit $?
`;
}

/** Why the program did not start, going by what the script reported. */
export function startFailure(
  report: string,
  command: re.ICommand,
  isConfined: boolean,
): StatusError | undefined {
  const lines = report.split('\n');
  if (lines.includes(Report.STARTED)) return undefined;
  const program = command.arguments?.[0] ?? '';
  if (lines.includes(Report.NOT_EXECUTABLE)) {
    return invalidArgument(`the program ${quote(program)} is not an executable file`);
  }
  if (!lines.includes(Report.MISSING)) return internal(`cannot start ${quote(program)}: ${report.trim()}`);
  const where = program.includes('/') ? '' : ` on the PATH ${quote(searchPathOf(command))}`;
  const hint = isConfined ? " (an action sees only its inputs and the system's folders)" : '';
  return invalidArgument(`the program ${quote(program)} was not found${where}${hint}`);
}
