import type { admin } from '../../reapi/messages.js';
import { maskText } from '../mask-secrets.js';
import type { Cause } from './causes.js';
import type { Finding } from './finding.js';
import type { Run } from './run.js';

const MAX_CAUSES = 100;
const MAX_CONSEQUENCES = 50;
const MAX_CHANGES_OF_CONSEQUENCE = 3;

function showRun({ record }: Run): admin.IActionRun {
  const outputs = record.outputs.map((output) => ({
    ...output,
    path: maskText(output.path ?? ''),
    symlinkTarget: maskText(output.symlinkTarget ?? ''),
  }));
  return { ...record, target: maskText(record.target), error: maskText(record.error), outputs };
}

function showFinding(finding: Finding, maxChanges: number): admin.IExplainedAction {
  const previous = finding.contradicts ?? finding.miss.previous;
  const changes = finding.changes.slice(0, maxChanges).map(({ kind, name, before, after }) => ({
    kind,
    name: maskText(name),
    before: before && maskText(before),
    after: after && maskText(after),
  }));
  return {
    run: showRun(finding.miss.run),
    previous: previous && showRun(previous),
    summary: maskText(finding.summary),
    changes,
    moreChanges: finding.changeCount - changes.length,
    isNondeterministic: finding.contradicts !== undefined,
  };
}

function showCause({ root, consequences }: Cause): admin.IExplainedAction {
  return {
    ...showFinding(root, Infinity),
    consequences: consequences.slice(0, MAX_CONSEQUENCES).map((finding) => ({
      ...showFinding(finding, MAX_CHANGES_OF_CONSEQUENCE),
      sharesCause: !finding.follows,
    })),
    moreConsequences: Math.max(consequences.length - MAX_CONSEQUENCES, 0),
  };
}

/** Of a bounded size, and with secrets masked. */
export function report(build: admin.Build, causes: readonly Cause[], notes: string[]): admin.IExplanation {
  const unlisted = causes.length - MAX_CAUSES;
  const rest = unlisted > 0 ? [`${unlisted} more causes are not listed. Name a target to see its own.`] : [];
  return {
    build,
    causes: causes.slice(0, MAX_CAUSES).map(showCause),
    notes: [...notes, ...rest].map(maskText),
  };
}
