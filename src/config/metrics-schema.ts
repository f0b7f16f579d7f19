import { z } from 'zod';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Config, MetricsConfig } from './config.js';
import { isHeaderName, isHeaderValue } from './header-syntax.js';
import { parsedBy, section } from './schema-parts.js';

/** Ours, and those that Prometheus gives a meaning. */
const TAKEN_LABELS = ['kind', 'method', 'status', 'tier', 'cluster', 'le', 'quantile', 'job', 'instance'];
const CREDENTIAL_HEADER =
  /auth(?!or(?!i[sz]))|token|key|secret|passw|credential|cookie|session|signature|jwt/;
/** Each multiplies the series, in the daemon's memory and in Prometheus. */
const MAX_COMBINATIONS = 1000;

function parseLabel(name: string): string {
  if (!/^[a-z][a-z0-9_]*$/.test(name)) {
    throw invalidArgument(`${quote(name)} is not a label's name, such as "build_kind"`);
  }
  if (TAKEN_LABELS.includes(name)) throw invalidArgument(`the label ${quote(name)} is taken`);
  return name;
}

function credentialProblem(header: string): string {
  return `the header ${quote(header)} may hold a credential, which must not reach a metric`;
}

function parseHeader(text: string): string {
  const header = text.toLowerCase();
  if (CREDENTIAL_HEADER.test(header)) throw invalidArgument(credentialProblem(header));
  if (!isHeaderName(header))
    throw invalidArgument(`${quote(text)} is not a text header that a client can set`);
  return header;
}

/** Beside its listed values, each label can be "other" or absent. */
function combinationsOf({ labels }: MetricsConfig): number {
  return labels.reduce((product, { values }) => product * (values.length + 2), 1);
}

export function metricsSchema(): z.ZodType<MetricsConfig> {
  const expectedValues = 'must list the values that are counted apart, such as ["ci", "dev"]';
  const value = z.string('must be text').refine(isHeaderValue, 'must be printable ASCII, and not empty');
  const label = section(
    {
      header: z.string("must be a header's name").transform(parsedBy(parseHeader)),
      values: z.array(value, expectedValues).min(1, expectedValues),
    },
    'an object with "header" and "values"',
  );
  const labels = z.record(z.string().transform(parsedBy(parseLabel)), label, {
    error: (issue) =>
      issue.code === 'invalid_key' ? issue.issues[0]?.message : 'must be an object of labels',
  });
  return section({ labels: labels.prefault({}) })
    .transform((keys) => ({ labels: Object.entries(keys.labels).map(([name, rest]) => ({ name, ...rest })) }))
    .refine((metrics) => combinationsOf(metrics) <= MAX_COMBINATIONS, {
      path: ['labels'],
      error: `these labels have over ${MAX_COMBINATIONS} combinations of values; list fewer`,
      when: ({ issues }) => issues.length === 0,
    });
}

/** `forwardHeaders` is how a config says that a header of any name is a credential. */
export function refuseForwardedLabels({ clusters, metrics }: Config, context: z.RefinementCtx): void {
  const forwarded = clusters.flatMap(({ forwardHeaders }) => forwardHeaders ?? []);
  for (const { name, header } of metrics.labels) {
    if (!forwarded.includes(header)) continue;
    const path = ['metrics', 'labels', name, 'header'];
    context.addIssue({ code: 'custom', path, message: credentialProblem(header) });
  }
}
