import { type TrafficBucket, bucketsOf, totalOf } from '../../insight/browse/traffic-buckets.js';
import { formatBytes, formatCount, formatNumber } from '../../insight/quantities.js';
import { buildTable } from './builds-page.js';
import { columnChart, legend } from './chart.js';
import { type Html, html } from './html.js';
import { withQuery } from './links.js';
import type { Page, Visit } from './page.js';
import { card, choices, note, tiles } from './widgets.js';
import { formatClock, formatDay, formatHitRate, formatTime } from './wording.js';

const MINUTE_MS = 60_000;
const RECENT_BUILDS = 8;
const RANGES = [
  { name: 'minutes', text: '10 minutes', bucketMs: MINUTE_MS / 6, count: 60, formatTick: formatClock },
  { name: 'hour', text: 'Hour', bucketMs: MINUTE_MS, count: 60, formatTick: formatClock },
  { name: 'day', text: 'Day', bucketMs: 30 * MINUTE_MS, count: 48, formatTick: formatClock },
  { name: 'week', text: 'Week', bucketMs: 180 * MINUTE_MS, count: 56, formatTick: formatDay },
] as const;
const BYTE_SERIES = [
  ['localBytes', 'hit', 'Served locally'],
  ['downloadedBytes', 'executed', 'Downloaded'],
  ['uploadedBytes', 'uploaded', 'Uploaded'],
] as const;

function bytesOf(bucket: TrafficBucket): number {
  return bucket.localBytes + bucket.downloadedBytes + bucket.uploadedBytes;
}

function hitRateChart(buckets: readonly TrafficBucket[], timeLabels: readonly string[]): Html {
  const columns = buckets.map((bucket) => {
    const { startMs, hits, misses } = bucket;
    const lookUps = hits + misses;
    return {
      parts: [
        { tone: 'hit', value: hits / (lookUps || 1) },
        { tone: 'rest', value: misses / (lookUps || 1) },
      ],
      tooltip: `${formatTime(startMs)}: ${formatCount(hits, 'hit')} of ${formatCount(lookUps, 'look-up')}`,
    };
  });
  const formatValue = (value: number): string => `${100 * value}%`;
  const chart = columnChart({ description: 'Hit rate over time', columns, top: 1, formatValue, timeLabels });
  return card(
    'Hit rate',
    chart,
    legend([
      ['hit', 'Hits'],
      ['rest', 'Misses'],
    ]),
  );
}

function bytesChart(buckets: readonly TrafficBucket[], timeLabels: readonly string[]): Html {
  const columns = buckets.map((bucket) => ({
    parts: BYTE_SERIES.map(([counter, tone]) => ({ tone, value: bucket[counter] })),
    tooltip: [
      formatTime(bucket.startMs),
      ...BYTE_SERIES.map(([counter, , label]) => `${label}: ${formatBytes(bucket[counter])}`),
    ].join('\n'),
  }));
  const top = 2 ** Math.ceil(Math.log2(Math.max(1024, ...buckets.map(bytesOf))));
  const formatValue = (value: number): string => formatBytes(value).replace('.0', '');
  const chart = columnChart({ description: 'Bytes over time', columns, top, formatValue, timeLabels });
  return card('Bytes', chart, legend(BYTE_SERIES.map(([, tone, label]) => [tone, label])));
}

/** What the charts' tooltips say, for a keyboard or a screen reader. */
function figures(buckets: readonly TrafficBucket[]): Html {
  const rows = buckets
    .filter((bucket) => bucket.hits + bucket.misses + bytesOf(bucket) > 0)
    .map(
      (bucket) =>
        html`<tr>
          <td>${formatTime(bucket.startMs)}</td>
          <td class="number">${formatHitRate(bucket)}</td>
          ${BYTE_SERIES.map(([counter]) => html`<td class="number">${formatBytes(bucket[counter])}</td>`)}
        </tr>`,
    );
  if (rows.length === 0) return note('There was no traffic in this time.');
  return html`<details class="card">
    <summary>The charts as a table</summary>
    <table>
      <thead>
        <tr>
          <th>From</th>
          <th class="number">Hit rate</th>
          ${BYTE_SERIES.map(([, , label]) => html`<th class="number">${label}</th>`)}
        </tr>
      </thead>
      <tbody>
        ${rows}
      </tbody>
    </table>
  </details>`;
}

export function overviewPage({ query, traffic, records, clock }: Visit): Page {
  const samples = traffic.samples();
  const nowMs = clock.nowMs();
  const ageMs = nowMs - (samples[0]?.startMs ?? nowMs);
  // Someone who has just begun gets a chart that their first builds fill.
  const fitting =
    RANGES.slice(0, 2).find(({ bucketMs, count }) => ageMs < bucketMs * (count - 1)) ?? RANGES[2];
  const range = RANGES.find(({ name }) => name === query.get('range')) ?? fitting;
  const buckets = bucketsOf(samples, nowMs, range);
  const total = totalOf(buckets);
  const spanMs = range.bucketMs * range.count;
  const timeLabels = [...[1, 0.75, 0.5, 0.25].map((back) => range.formatTick(nowMs - back * spanMs)), 'now'];
  const ranges = RANGES.map(({ name, text }) => ({
    text,
    href: withQuery(query, { range: name }),
    isCurrent: name === range.name,
  }));
  const builds = buildTable(records.builds().slice(0, RECENT_BUILDS));
  const body = html`
    <header class="heading">
      <h1>The last ${range.text.toLowerCase()}</h1>
      ${choices('Time range', ranges)}
    </header>
    ${tiles([
      ['Hit rate', formatHitRate(total)],
      ['Hits', formatNumber(total.hits)],
      ['Misses', formatNumber(total.misses)],
      ...BYTE_SERIES.map(([counter, , label]) => [label, formatBytes(total[counter])] as const),
    ])}
    <div class="pair">${hitRateChart(buckets, timeLabels)} ${bytesChart(buckets, timeLabels)}</div>
    ${figures(buckets)} ${card('Recent builds', builds, html`<a href="/builds">All builds</a>`)}
  `;
  return { title: 'Overview', section: 'Overview', body };
}
