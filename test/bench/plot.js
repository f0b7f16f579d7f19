import { compare, formatRatio } from './harness.js';

const LABEL_WIDTH = 330;
const SCALE_WIDTH = 520;
const LINE_HEIGHT = 18;
const TOP = 58;
const TICKS = [0.01, 0.1, 0.5, 1, 2, 10];

const escapeXml = (text) => text.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`);

function xOf(ratio) {
  const [least, most] = [Math.log(TICKS[0]), Math.log(TICKS.at(-1))];
  const share = (Math.min(Math.max(Math.log(ratio), least), most) - least) / (most - least);
  return Math.round(LABEL_WIDTH + 50 + share * SCALE_WIDTH);
}

const text = (x, y, anchor, content) =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}">${escapeXml(content)}</text>`;

function drawComparison({ label, ratio, goal, isMissed }, index) {
  const y = TOP + index * LINE_HEIGHT;
  const [left, right] = [xOf(1), xOf(ratio)].sort((a, b) => a - b);
  const colour = isMissed ? '#d55e00' : goal === undefined ? '#999' : '#0072b2';
  const figure = formatRatio(ratio) + (isMissed ? ' missed' : '');
  return [
    text(LABEL_WIDTH, y + 11, 'end', label),
    `<rect x="${left}" y="${y + 1}" width="${Math.max(right - left, 1)}" height="12" fill="${colour}"/>`,
    goal === undefined ? '' : `<path d="M${xOf(goal)} ${y - 1}v16" stroke="#000" stroke-width="2"/>`,
    text(xOf(TICKS.at(-1)) + 12, y + 11, 'start', figure),
  ].join('');
}

/** An SVG with a bar for each comparison: clientd's median over the other's, on a log scale, and the goal. */
export function drawPlot(results) {
  const comparisons = results.flatMap((result) =>
    compare(result).map((each) => ({ ...each, label: `${result.row.name} / ${each.name}` })),
  );
  const width = xOf(TICKS.at(-1)) + 110;
  const height = TOP + comparisons.length * LINE_HEIGHT + 12;
  const drawTick = (tick) =>
    `<path d="M${xOf(tick)} ${TOP - 6}V${height - 8}" stroke="${tick === 1 ? '#555' : '#ddd'}"/>` +
    text(xOf(tick), TOP - 12, 'middle', `${tick}x`);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(
      width / 2,
      20,
      'middle',
      "clientd's time as a multiple of the other's. Left is faster; a black mark is the goal.",
    ),
    ...TICKS.map(drawTick),
    ...comparisons.map(drawComparison),
    '</svg>\n',
  ].join('\n');
}
