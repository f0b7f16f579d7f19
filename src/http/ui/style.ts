const LIGHT = `
  color-scheme: light;
  --page: #f5f6f8; --card: #fff; --inset: #f8f9fb; --line: #e0e3e9; --text: #1b2029; --muted: #5c6675;
  --link: #1d5bd0; --green: #14793f; --red: #c22a30; --amber: #8f5c00; --violet: #7544cf; --grey: #c9ced8;
  --green-fill: #2ea566; --blue-fill: #4584ec; --red-fill: #e0484e; --amber-fill: #e0a02c; --violet-fill: #9a6fe6;
`;

const DARK = `
  color-scheme: dark;
  --page: #0f1217; --card: #181c23; --inset: #13161c; --line: #2a303b; --text: #e3e7ee; --muted: #98a2b2;
  --link: #7db0ff; --green: #5bd08f; --red: #ff8a8a; --amber: #e9b959; --violet: #bd9dff; --grey: #414a59;
  --green-fill: #3bb273; --blue-fill: #548ff0; --red-fill: #ec5b60; --amber-fill: #d9a23a; --violet-fill: #a07ae8;
`;

export const STYLE = `
:root { ${LIGHT} --mono: ui-monospace, 'Cascadia Mono', 'DejaVu Sans Mono', monospace; }
:root[data-theme='dark'] { ${DARK} }
@media (prefers-color-scheme: dark) { :root[data-theme='auto'] { ${DARK} } }

.hit { --tone: var(--green); --fill: var(--green-fill); }
.executed { --tone: var(--link); --fill: var(--blue-fill); }
.uploaded { --tone: var(--violet); --fill: var(--violet-fill); }
.missed { --tone: var(--amber); --fill: var(--amber-fill); }
.failed { --tone: var(--red); --fill: var(--red-fill); }
.rest { --fill: var(--grey); }

* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--text); font: 14px/1.5 system-ui, sans-serif; }
h1, h2, p, dl, dd, ul, pre { margin: 0; }
h1 { font-size: 21px; font-weight: 600; }
h2 { font-size: 14px; font-weight: 600; }
h2 .muted { font-weight: 400; }
a { color: var(--link); text-decoration: none; }
a:hover, p a { text-decoration: underline; }
:focus-visible { outline: 2px solid var(--link); outline-offset: 1px; border-radius: 4px; }
code, pre, del, ins, .mono { font-family: var(--mono); font-size: 12.5px; }
code { white-space: pre-wrap; }
.muted, .note, header > p { color: var(--muted); }
.skip { position: absolute; top: -50px; left: 8px; padding: 8px 12px; background: var(--card); }
.skip:focus { top: 6px; }

.top { background: var(--card); border-bottom: 1px solid var(--line); }
.top > div, main { max-width: 1240px; margin: 0 auto; padding: 0 24px; }
.top > div { display: flex; flex-wrap: wrap; align-items: center; gap: 0 24px; }
.brand { display: flex; align-items: center; gap: 8px; height: 46px; font-size: 15px; font-weight: 600; }
.sections, .tabs { display: flex; gap: 20px; }
.sections { flex: 1; gap: 8px; }
.tabs { border-bottom: 1px solid var(--line); }
.sections a, .tabs a { margin-bottom: -1px; border-bottom: 2px solid transparent; color: var(--muted); }
.sections a { padding: 13px 8px 11px; outline-offset: -3px; }
.tabs a { padding: 2px 2px 8px; }
:is(.sections, .tabs) a:is(:hover, [aria-current='true']) { color: var(--text); text-decoration: none; }
:is(.sections, .tabs) a[aria-current='true'] { border-color: var(--link); }
main { display: grid; grid-template-columns: minmax(0, 1fr); gap: 14px; padding-block: 20px 48px; overflow-wrap: anywhere; }
main:focus-visible { outline: none; }
.trail { margin-bottom: -10px; font-size: 13px; }
.trail a::after { content: '/'; display: inline-block; margin: 0 8px; color: var(--muted); }
.heading { display: flex; flex-wrap: wrap; align-items: baseline; gap: 4px 14px; }
.heading .choices { margin-left: auto; }

.card, .tiles { background: var(--card); border: 1px solid var(--line); border-radius: 8px; }
.card > header { display: flex; flex-wrap: wrap; align-items: center; justify-content: space-between; gap: 8px 12px; padding: 10px 16px; }
.card > * + * { border-top: 1px solid var(--line); }
.card > :last-child { border-radius: 0 0 7px 7px; }
.card > :only-child { border-radius: 7px; }
p.card > * { border: 0; }
.failure { border-color: color-mix(in srgb, var(--red-fill) 55%, var(--card)); }
.note, .problem, .subject, summary { padding: 10px 16px; }
.problem { color: var(--red); }
summary { cursor: pointer; color: var(--muted); }
summary:hover { color: var(--text); }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 14px; }
.tiles { display: flex; flex-wrap: wrap; overflow: hidden; }
.tiles div { flex: 1 1 110px; padding: 10px 16px; box-shadow: -1px -1px 0 var(--line), 0 -1px 0 var(--line); white-space: nowrap; }
.tiles dt { color: var(--muted); font-size: 12px; }
.tiles dd { color: var(--tone, inherit); font-size: 19px; font-weight: 600; }

.badge {
  display: inline-block; padding: 0 8px; border-radius: 10px; vertical-align: middle; white-space: nowrap;
  font: 500 11.5px/19px system-ui, sans-serif; color: var(--tone, var(--muted));
  background: color-mix(in srgb, var(--fill, var(--muted)) 14%, transparent);
}
.choices { display: flex; flex-wrap: wrap; padding: 2px; border-radius: 7px; background: var(--page); border: 1px solid var(--line); }
.choices a { padding: 2px 10px; border-radius: 5px; color: var(--muted); font-size: 12.5px; }
.choices a:hover { color: var(--text); text-decoration: none; }
.choices a[aria-current='true'] { background: var(--card); color: var(--text); box-shadow: 0 0 0 1px var(--line); }
button, .button, input, select {
  padding: 4px 10px; border: 1px solid var(--line); border-radius: 6px; background: var(--card); color: var(--text);
  font: inherit; font-size: 12.5px; white-space: nowrap;
}
input, select { min-width: 0; background: var(--inset); }
button:hover, a.button:hover { border-color: var(--muted); text-decoration: none; cursor: pointer; }
.disabled { opacity: 0.45; }
.primary { background: var(--link); border-color: var(--link); color: var(--card); }
form[role='search'] { display: flex; flex: 1 1 260px; justify-content: end; gap: 6px; }
input[type='search'] { flex: 0 1 240px; }
.lookup { display: flex; flex-wrap: wrap; align-items: end; gap: 12px; padding: 16px; }
.lookup label { display: grid; flex: 1 1 130px; gap: 4px; color: var(--muted); font-size: 12.5px; }
.lookup label:first-child { flex: 8 1 300px; }
.lookup :is(input, select, button) { height: 34px; padding-inline: 12px; font-size: 14px; }
.paging { display: flex; flex-wrap: wrap; align-items: center; justify-content: center; gap: 6px; padding: 10px; }
.paging > span:not(.button) { padding: 0 8px; color: var(--muted); font-size: 12.5px; }

table { width: 100%; border-collapse: collapse; }
th, td { padding: 6px 8px; text-align: left; }
th { color: var(--muted); font-size: 12px; font-weight: 400; }
thead th { overflow-wrap: normal; }
tr > :first-child { padding-left: 16px; }
tr > :last-child { padding-right: 16px; }
tr + tr, thead + tbody { border-top: 1px solid var(--line); }
tbody tr:is(:hover, :focus-within) { background: color-mix(in srgb, var(--link) 6%, transparent); }
td .muted { margin: 0 4px; font-size: 12.5px; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.number, .unbroken { white-space: nowrap; font-size: 12.5px; }
.entries .number { width: 100px; }
.settings th { width: 28%; vertical-align: top; font: 12.5px/21px var(--mono); }
.rate { display: inline-block; min-width: 40px; }
.meter { width: 72px; height: 6px; border-radius: 3px; background: var(--grey); vertical-align: middle; }
rect { fill: var(--fill); }
.timeline td { padding-block: 4px; }
.timeline tr > :first-child { width: 104px; }
.timeline .track { width: 38%; padding-block: 0; padding-left: 16px; }
td.track { background: linear-gradient(to right, var(--line) 1px, transparent 1px) 0 0 / 25% 100% content-box; }
.track svg { display: block; width: 100%; height: 29px; }

.chart { display: grid; grid-template-columns: auto minmax(0, 1fr); gap: 6px 10px; padding: 20px 16px 10px; }
.chart svg { width: 100%; height: 150px; overflow: visible; }
.chart line { stroke: var(--line); }
.slot { --fill: transparent; }
g:hover .slot { --fill: color-mix(in srgb, var(--muted) 15%, transparent); }
.values, .axis { display: flex; justify-content: space-between; color: var(--muted); font-size: 11px; white-space: nowrap; }
.values { flex-direction: column-reverse; margin: -8px 0; text-align: right; }
.chart .axis { grid-column: 2; }
.legend { display: flex; flex-wrap: wrap; gap: 0 14px; font-size: 12px; }
.legend span::before { content: ''; display: inline-block; width: 9px; height: 9px; margin-right: 6px; border-radius: 2px; background: var(--fill); }

pre { padding: 12px 16px; background: var(--inset); tab-size: 4; }
.hex { overflow-x: auto; }
.error { color: var(--red); }
.warning { color: var(--amber); }
.copy { padding: 5px 0; }
.copy div { display: flex; align-items: baseline; gap: 0 12px; padding: 3px 16px; }
.copy dt { flex: 0 0 124px; color: var(--muted); font-size: 12.5px; }
.copy dd { display: flex; flex: 1; align-items: baseline; gap: 12px; }
.copy code { flex: 1; user-select: all; word-break: break-all; }
.copy button { min-width: 64px; padding-block: 1px; }
.subject { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 4px 12px; }
.cause h2::first-letter { text-transform: uppercase; }
.changes { display: grid; gap: 10px; padding: 10px 16px 14px; list-style: none; }
.cause td:first-child { width: 40%; }
.changes p { margin-bottom: 4px; }
del, ins { display: block; padding: 2px 10px 2px 26px; text-indent: -16px; text-decoration: none; white-space: pre-wrap; word-break: break-all; }
del { background: color-mix(in srgb, var(--red-fill) 12%, transparent); }
ins { background: color-mix(in srgb, var(--green-fill) 12%, transparent); }
del::before { content: '− '; color: var(--red); }
ins::before { content: '+ '; color: var(--green); }

@media (max-width: 860px) {
  .wide { display: none; }
  tr > .number:not(.wide) { padding-right: 16px; }
}
@media (max-width: 640px) {
  .top > div, main { padding-inline: 12px; }
  .top > div { justify-content: space-between; }
  .sections { order: 1; flex-basis: 100%; }
  .sections a { padding-top: 2px; }
  h1 { font-size: 18px; }
  .tiles div { flex-basis: 30%; padding-inline: 12px; }
  .tiles dd { font-size: 16px; }
  .copy div { display: block; }
  .settings th { width: 42%; }
  .cause tr { display: grid; padding-block: 6px; }
  .cause tr td:is(:first-child, :last-child) { width: auto; padding: 0 16px; }
  input[type='search'] { flex: 1; }
  .timeline tr { display: grid; grid-template-columns: 96px minmax(0, 1fr) auto; }
  .timeline .track { grid-column: 1 / -1; width: auto; padding-bottom: 6px; }
  .track svg { height: 14px; }
}
`;
