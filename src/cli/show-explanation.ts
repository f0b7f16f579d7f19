import { NOUNS } from '../insight/explain/summary.js';
import { admin } from '../reapi/messages.js';
import { formatCount, formatTable, paint, printable } from './terminal.js';

const { Kind } = admin.Change;
const SHORT_ID_CHARS = 8;
const BRIEF = { causes: 10, changes: 5, consequences: 5 };
const FULL = { causes: Infinity, changes: Infinity, consequences: Infinity };

function runJson(run: admin.IActionRun | null | undefined): object | null {
  if (!run) return null;
  return {
    build: run.buildId,
    target: run.target,
    mnemonic: run.mnemonic,
    action: run.action ? `${run.action.hash}/${run.action.sizeBytes}` : null,
    exitCode: run.exitCode,
    path: run.path || null,
  };
}

function actionJson(action: admin.IExplainedAction): object {
  return {
    summary: action.summary,
    isNondeterministic: action.isNondeterministic,
    run: runJson(action.run),
    previous: runJson(action.previous),
    changes: (action.changes ?? []).map(({ kind, name, before, after }) => ({
      kind: Kind[kind ?? Kind.OTHER]?.toLowerCase(),
      name,
      before: before ?? null,
      after: after ?? null,
    })),
    moreChanges: action.moreChanges,
  };
}

export function explanationJson({ build, causes, notes }: admin.Explanation): object {
  return {
    build: build?.id,
    causes: causes.map((cause) => ({
      ...actionJson(cause),
      consequences: (cause.consequences ?? []).map((each) => ({
        ...actionJson(each),
        sharesCause: each.sharesCause,
      })),
      moreConsequences: cause.moreConsequences,
    })),
    notes,
  };
}

function nameOf({ run }: admin.IExplainedAction): string {
  const name = run?.target || run?.outputs?.[0]?.path || `action ${run?.action?.hash?.slice(0, 12)}`;
  return printable(run?.mnemonic ? `${name} (${run.mnemonic})` : name);
}

function changeLines({ kind, name, before, after }: admin.IChange): string[] {
  const value = (sign: '-' | '+', text: string | null | undefined): string[] =>
    typeof text === 'string' ? [paint(sign === '-' ? 'red' : 'green', `    ${sign} ${printable(text)}`)] : [];
  return [
    `  ${NOUNS[kind ?? Kind.OTHER]} ${printable(name ?? '')}`,
    ...value('-', before),
    ...value('+', after),
  ];
}

function followerCount({ consequences, moreConsequences }: admin.IExplainedAction): number {
  return (consequences?.length ?? 0) + (moreConsequences ?? 0);
}

function causeLines(cause: admin.IExplainedAction, limits: typeof BRIEF): string[] {
  const summary = paint(cause.isNondeterministic ? 'yellow' : 'bold', printable(cause.summary ?? ''));
  const lastBuild = printable(cause.previous?.buildId?.slice(0, SHORT_ID_CHARS) ?? '');
  const lines = ['', summary, `  in ${nameOf(cause)}${lastBuild && `, since build ${lastBuild}`}`];

  const changes = cause.changes ?? [];
  lines.push(...changes.slice(0, limits.changes).flatMap(changeLines));
  const moreChanges = Math.max(changes.length - limits.changes, 0) + (cause.moreChanges ?? 0);
  if (moreChanges > 0) lines.push(`  and ${formatCount(moreChanges, 'more change')}`);

  const count = followerCount(cause);
  if (count === 0) return lines;
  const listed = (cause.consequences ?? []).slice(0, limits.consequences);
  const rows = listed.map((each) => [
    `    ${nameOf(each)}`,
    each.sharesCause ? '' : paint('dim', printable(each.summary ?? '')),
  ]);
  const relation = cause.previous ? 'ran because of this' : 'like it';
  lines.push(`  ${formatCount(count, 'more action')} ${relation}:`, ...formatTable(rows));
  if (count > listed.length) lines.push(`    and ${formatCount(count - listed.length, 'other')}`);
  return lines;
}

export function explanationLines({ build, causes, notes }: admin.Explanation, isFull: boolean): string[] {
  const limits = isFull ? FULL : BRIEF;
  const missed = causes.reduce((sum, cause) => sum + 1 + followerCount(cause), 0);
  const verdict =
    missed > 0
      ? `${formatCount(missed, 'action')} ran, for ${formatCount(causes.length, 'reason')}`
      : 'no misses to explain';
  const workspace = build?.workspace ? ` in ${build.workspace}` : '';
  const unlisted = causes.length - limits.causes;
  return [
    printable(`Build ${build?.id?.slice(0, SHORT_ID_CHARS)}${workspace}: ${verdict}.`),
    ...causes.slice(0, limits.causes).flatMap((cause) => causeLines(cause, limits)),
    ...(unlisted > 0 ? ['', `${formatCount(unlisted, 'more reason')}: see --all.`] : []),
    ...notes.flatMap((note) => ['', printable(note)]),
  ];
}
