/** The page's style sheet, and its one script. */
import { markup } from './markup.js';

/** Scrolls the chart, not the page, so that the verdict stays in sight. All else works without it. */
export const SCRIPT = markup`{
const chart = document.getElementById('chart');
const [first, culprit] = ['.first', '.culprit'].map((name) => chart.querySelector(name)?.getBoundingClientRect());
const { left, top, width, height } = chart.getBoundingClientRect();
if (first) chart.scrollTo(first.right - left - width * 0.85, (culprit ?? first).bottom - top - height * 0.9);
}`;

/** axis.ts counts on the size of the marks' font and padding. */
export const STYLE = markup`
:root { color-scheme: light dark; --names: 150px; --mono: ui-monospace, Menlo, Consolas, "DejaVu Sans Mono", monospace;
  --paper: #fff; --ink: #1b2028; --soft: #59626f; --rule: #d9dde3; --tint: #f3f5f7;
  --red: #c0152b; --green: #1d7440; --amber: #935a00; --blue: #245fb5; --violet: #7640b8 }
@media (prefers-color-scheme: dark) { :root {
  --paper: #14171c; --ink: #e4e8ee; --soft: #9ba5b3; --rule: #343b46; --tint: #1e232b;
  --red: #ff7b86; --green: #62c98a; --amber: #e8b04e; --blue: #7fb0f7; --violet: #c19bf5 } }
* { box-sizing: border-box }
body { margin: 0; padding: 16px 20px 120px; background: var(--paper); color: var(--ink); font: 14px/1.45 system-ui, sans-serif }
h1 { margin: 0 0 8px; font-size: 20px }
h2 { margin: 20px 0 4px; font-size: 16px }
h1, p, dd, td { overflow-wrap: anywhere }
p { margin: 6px 0 }
a { color: var(--blue) }
code { font: 12px var(--mono); background: var(--tint); padding: 2px 6px; white-space: pre-wrap; user-select: all }
.verdict { padding: 4px 12px; border-left: 4px solid var(--rule); white-space: pre-wrap; max-height: 30vh; overflow: auto }
.verdict a { color: var(--red); font-weight: 600 }
.verdict.foremost { padding-block: 8px; border-color: var(--red); background: color-mix(in srgb, var(--red) 9%, var(--paper)) }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 2px 12px; margin: 8px 0 }
dt, .hint { color: var(--soft) }
dd { margin: 0 }
.hint { font-size: 12px }

#chart { max-height: 80vh; overflow: auto; border: 1px solid var(--rule); scroll-padding: 60px 40px 20px calc(var(--names) + 40px) }
.canvas { position: relative; width: calc(var(--names) + var(--width)); min-width: 100% }
.lane { display: flex; border-top: 1px solid var(--rule) }
.name { position: sticky; left: 0; z-index: 3; flex: none; width: var(--names); padding: 2px 8px; font-size: 12px;
  background: var(--tint); border-right: 1px solid var(--rule); overflow: hidden; text-overflow: ellipsis; white-space: nowrap }
.rows { position: relative; flex: 1; padding: 2px 0 }
.row { position: relative; height: 19px }
.of-client .row { height: 36px }
.lane:not(.of-member, .of-axis) .name { margin-top: -1px; border-top: 1px solid var(--rule) }
.of-group .name { font-weight: 700 }
.of-member { border-top: 0 }
.of-member .name { padding-left: 20px; color: var(--soft) }
.of-member .rows { display: flex; flex-direction: column; justify-content: end; padding-top: 0 }
.of-member .row { height: 17px }
.of-axis { position: sticky; top: 0; z-index: 4; height: 32px; border-top: 0; background: var(--tint); color: var(--soft) }
.bands { position: absolute; inset: 0 0 0 var(--names); overflow: clip }
.band { position: absolute; top: 0; bottom: 0; font-size: 11px; white-space: nowrap }
.of-axis .rows { overflow: clip }
.tick { top: 15px; padding-left: 3px; border-left: 1px solid var(--soft) }
.pause { text-align: center; font-style: italic }
.omitted { text-align: left; font-weight: 700; background: var(--tint) }
.idle { background: var(--tint); border-inline: 1px dashed var(--rule) }
.cut { background: repeating-linear-gradient(45deg, var(--rule) 0 1px, transparent 1px 7px) }
.band.wrong { border-left: 2px solid var(--red); color: var(--red); font-weight: 700 }

.mark, .key { --hue: var(--soft); --fill: color-mix(in srgb, var(--hue) 13%, var(--paper));
  border: 1px solid var(--hue); border-radius: 3px; background: var(--fill); color: var(--ink); font: 11px/15px var(--mono) }
.mark { position: absolute; top: 0; bottom: 1px; display: flex; align-items: center; text-decoration: none }
.label { position: sticky; left: var(--names); min-width: 0; padding: 0 4px; white-space: pre; overflow: clip; text-overflow: ellipsis }
.mark i { position: absolute; bottom: -1px; margin-left: -5px; border: 4px solid transparent; border-top: 0; border-bottom: 6px solid var(--ink) }
tr { --hue: var(--soft) }
.ok, .live { --hue: var(--green) }
.failed, .warning, .recovering, .unknown, .pending { --hue: var(--amber) }
.record, .execution, .checkpoint { --hue: var(--blue) }
.fault { --hue: var(--violet) }
.violation, .culprit, .trail { --hue: var(--red) }
:is(.mark, .key):is(.unknown, .pending, .not-executed) { border-style: dashed }
:is(.mark, .key):is(.live, .recovering) { border-color: transparent; border-left-color: var(--hue); border-radius: 0; color: var(--soft) }
:is(.mark, .key).recovering { background: repeating-linear-gradient(135deg, color-mix(in srgb, var(--hue) 25%, var(--paper)) 0 4px, var(--paper) 4px 8px); color: var(--ink) }
.mark.open { border-right: 0; border-start-end-radius: 0; border-end-end-radius: 0 }
.point, .key:is(.record, .execution, .checkpoint, .notice, .warning, .print) { border-width: 0 0 0 2px; border-radius: 0 8px 8px 0 }
.mark.trail { font-weight: 700 }
.mark.culprit, .key.culprit { outline: 3px solid var(--red); outline-offset: -1px; color: var(--ink); font-weight: 700 }
.mark.first { background: var(--red); color: var(--paper); font-weight: 700 }
.mark:is(:hover, :focus, :target) { outline: 2px solid var(--ink); outline-offset: 0 }
.details { display: none; position: fixed; z-index: 5; inset: auto 0 0; padding: 10px 20px; border-top: 2px solid var(--hue);
  background: var(--tint); color: var(--ink); font: 13px/1.5 var(--mono); white-space: pre-wrap; overflow-wrap: anywhere; pointer-events: none }
.mark:hover .details, #chart:not(:has(.mark:hover)) .mark:focus .details { display: block }
.key { display: inline-block; margin: 2px 4px 2px 0; padding: 0 5px }

table { width: 100%; margin-top: 6px; border-collapse: collapse; font-size: 12px }
th, td { padding: 2px 8px; border-top: 1px solid var(--rule); text-align: left; vertical-align: top }
th { position: sticky; top: 0; background: var(--tint) }
td:nth-child(-n + 4) { width: 1%; white-space: nowrap }
:is(td, th):nth-child(-n + 2) { text-align: right; font-variant-numeric: tabular-nums }
td:nth-child(3) { min-width: 140px; white-space: normal }
td:nth-child(4) { color: var(--hue) }
td:last-child { font-family: var(--mono); white-space: pre-wrap }
tr { scroll-margin: 30vh }
tr:is(.first, .culprit) { background: color-mix(in srgb, var(--red) 12%, var(--paper)); font-weight: 700 }
tr:target { outline: 2px solid var(--ink) }
#inner:not(:checked) ~ table tr:is(.record, .execution, .live, .recovering):not(:target, .culprit) { display: none }
`;
