// The Trends view: a chart for each field, all over the same stretch of time. The server keeps the history.

import { Chart } from "./chart.js";
import * as charted from "./charted.js";
import { byId, keepRows, show } from "./dom.js";
import { ask, repeat } from "./server.js";
import { duration, moment } from "./words.js";

const SPANS = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 60, 180, 600, 1800, 3600, 4 * 3600, 12 * 3600];
const PAUSE = 250;
const PIXELS_TO_A_COLUMN = 2;

let span = 60;
let end = null; // while paused
let shown = { end: null, now: null, query: "" };
let charts = [];

export function render() {
  const before = charts;
  charts = keepRows(byId("charts"), charted.all(), JSON.stringify, (key) => new Chart(key, zoomTo, remove));
  byId("no-charts").hidden = charts.length > 0;
  if (charts.some((chart, index) => chart !== before[index])) pollNow();
}

function remove(key) {
  charted.toggle(key);
  render();
}

// Out of sight it asks for next to nothing, which is enough to keep its fields recorded.
async function poll() {
  const isInSight = !byId("trends-view").hidden;
  const asking = charts;
  const series = isInSight ? asking.map((chart) => chart.key) : charted.all();
  const columns = Math.max(1, Math.min(1000, Math.round(byId("charts").clientWidth / PIXELS_TO_A_COLUMN)));
  const query = JSON.stringify({ series, span: isInSight ? span : SPANS[0], columns, end });
  const isSettled = isInSight && end !== null && query === shown.query && shown.now > end + 1;
  if (!series.length) return;
  const answer = await ask("trends", { query }).catch(() => null);
  if (!isInSight || isSettled) return;
  if (answer) shown = { end: answer.end, now: answer.now, query };
  asking.forEach((chart, index) => (answer ? chart.draw(answer.courses[index], answer, end === null) : chart.doubt()));
}

const pollNow = repeat(poll, PAUSE);

function look(newSpan, newEnd) {
  span = Math.min(Math.max(newSpan, SPANS[0] / 10), SPANS.at(-1));
  end = newEnd;
  show(byId("pause"), end === null ? "Pause" : "Resume");
  const words = end === null ? `the last ${duration(span)}` : `paused: ${duration(span)} up to ${moment(end, span < 10 ? 3 : 0)}`;
  show(byId("window"), words, end === null ? "faint" : "tag warning");
  byId("later").disabled = end === null;
  pollNow();
}

const zoomTo = (start, stop) => look(stop - start, stop);
const now = () => shown.now ?? Date.now() / 1000;

const zoom = (newSpan = span) => look(newSpan, end);

byId("zoom-in").onclick = () => zoom(SPANS.findLast((each) => each < span));
byId("zoom-out").onclick = () => zoom(SPANS.find((each) => each > span));
byId("pause").onclick = () => look(span, end === null ? now() : null);
byId("earlier").onclick = () => look(span, (end ?? now()) - span / 2);
byId("later").onclick = () => look(span, end + span / 2 < now() ? end + span / 2 : null);
look(span, end);
