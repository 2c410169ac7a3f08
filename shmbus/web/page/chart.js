// One chart. uPlot gives it axes, a cursor and dragging; `paint.js` draws what is in it.

import { button, make, show } from "./dom.js";
import { FAINT, FONT, LABELS_HEIGHT, paintGaps, paintLines, paintMarks, visibleRange } from "./paint.js";
import { ago, clock, fieldName, rounded } from "./words.js";

const HEIGHT = 150;
const TIME_STEPS = [1e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400];
const GRID = { stroke: "#e0e3e5", width: 1 };

const decimalsFor = (step) => Math.max(0, Math.ceil(-Math.log10(step) - 1e-6));

const axisWidth = (_, labels) => Math.max(64, 16 + 8 * Math.max(0, ...(labels ?? []).map((label) => label.length)));

function timeSplits(_, __, start, end, step) {
  const first = Math.ceil(start / step);
  return Array.from({ length: Math.max(0, Math.floor(end / step) - first + 1) }, (_, index) => (first + index) * step);
}

export class Chart {
  constructor(key, zoomTo, remove) {
    const name = [key[0], fieldName(key.slice(1))].filter(Boolean).join(" ");
    const control = button("Remove", () => remove(key));
    control.ariaLabel = `Remove ${name}`;
    this.key = key;
    this.reading = make("span");
    this.holder = Object.assign(make("div", "plot"), { role: "img" });
    this.element = make("figure", "chart", make("figcaption", "", make("strong", "", name), this.reading, control), this.holder);
    this.course = { time: [], lines: [] };
    this.window = { start: 0, end: 1, now: 1, marks: [] };
    this.plot = new uPlot(this.options(zoomTo), [[0, 1], [0, 1]], this.holder);
  }

  options(zoomTo) {
    const axis = { stroke: FAINT, font: FONT, grid: GRID, ticks: { ...GRID, size: 4 } };
    const timeLabels = (_, splits, __, ___, step) => splits.map((each) => clock(each, decimalsFor(step)));
    const select = (plot) => {
      const [start, stop] = [0, plot.select.width].map((x) => plot.posToVal(plot.select.left + x, "x"));
      if (plot.select.width > 4) zoomTo(start, stop);
      plot.setSelect({ width: 0 }, false);
    };
    return {
      width: 600,
      height: HEIGHT,
      padding: [LABELS_HEIGHT, 34, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { setScale: false }, bind: { dblclick: () => null } },
      scales: { x: { time: false }, y: { range: (_, low, high) => [low, high] } },
      series: [{}, { paths: () => null, points: { show: false } }],
      axes: [
        { ...axis, size: 26, space: 110, incrs: TIME_STEPS, splits: timeSplits, values: timeLabels },
        { ...axis, size: axisWidth, space: 24, values: (_, splits) => splits.map((each) => rounded(each, 12)) },
      ],
      hooks: {
        // The lines last: a spike and the event that it causes fall on the same pixel.
        draw: [(plot) => [paintGaps, paintMarks, paintLines].forEach((paint) => paint(plot, this.course, this.window))],
        setCursor: [() => this.showReading()],
        setSelect: [select],
      },
    };
  }

  update() {}

  remove() {
    this.plot.destroy();
    this.plot = null;
  }

  draw(course, window, isLive) {
    if (!this.plot) return;
    Object.assign(this, { course: { time: [], lines: [], ...course }, window, isLive });
    const range = visibleRange(this.course, window);
    const [low, high] = range ?? [0, 1];
    const margin = high > low ? Math.max((high - low) / 10, Math.abs(high) * 1e-9, 1e-15) : Math.max(Math.abs(high) / 100, 1e-15 + !high);
    this.isEmpty = !range;
    if (this.holder.clientWidth !== this.plot.width) this.plot.setSize({ width: this.holder.clientWidth, height: HEIGHT });
    this.plot.setData([[window.start, window.end], [low - margin, high + margin]]);
    const events = new Set(window.marks.map((mark) => mark.topic));
    const extent = range ? `From ${rounded(low)} to ${rounded(high)}` : "No values";
    this.holder.ariaLabel = extent + (events.size ? `; marked: ${[...events].join(", ")}` : "");
    this.showReading();
  }

  doubt() {
    this.course.error = "not up to date";
    this.showReading();
  }

  // Under the cursor if there is one, and else the newest.
  showReading() {
    const { time, lines, newest, age, error } = this.course;
    if (error) return show(this.reading, error, "faint");
    if (this.plot?.cursor.left >= 0) {
      const at = this.plot.posToVal(this.plot.cursor.left, "x");
      const row = time.findLastIndex((each) => each <= at);
      const span = ({ low, high }) => (low[row] === high[row] ? rounded(low[row]) : `${rounded(low[row])} to ${rounded(high[row])}`);
      return show(this.reading, row < 0 ? "" : `${lines.map(span).join(", ")} at ${clock(time[row], 3)}`, "");
    }
    if (!this.isLive) return show(this.reading, this.isEmpty ? "no values in this window" : "", "faint");
    const value = age === null ? "nothing has been published" : newest.map((each) => rounded(each, lines.length > 1 ? 4 : 6)).join(", ");
    show(this.reading, [value, ago(age)].filter(Boolean).join(" · "), age === null || ago(age) ? "faint" : "");
  }
}
