// What is in a chart. Each row of a course has the least, the greatest and the last value since its time.

export const FAINT = "#555d64";
export const FONT = "12px system-ui, sans-serif";

const INKS = ["#1d2226", "#3f6787", "#7b838a", "#3d7565"];
const DASHES = [[], [6, 3], [2, 3], [8, 3, 2, 3]];
const GAP = "rgb(120 128 135 / 28%)";
const MARKS = { info: ["#7b838a", ""], warning: ["#8f6400", "▲ "], error: ["#b3140e", "■ "], exception: ["#6d1280", "◆ "] };
const LABEL_ROWS = 2;
const ROW_HEIGHT = 14;

export const LABELS_HEIGHT = LABEL_ROWS * ROW_HEIGHT;

export function visibleRange({ time, lines, holds }, { start, end }) {
  let [least, greatest] = [Infinity, -Infinity];
  for (const { low, high, last } of lines) {
    time.forEach((at, row) => {
      const reachesIn = at < start && (holds || time[row + 1] >= start);
      for (const value of at > end ? [] : at >= start ? [low[row], high[row]] : reachesIn ? [last[row]] : []) {
        if (value !== null) [least, greatest] = [Math.min(least, value), Math.max(greatest, value)];
      }
    });
  }
  return least <= greatest ? [least, greatest] : null;
}

// `paint` is given the canvas, cut to the plot, and functions from a time and a value to their pixels.
function painter(paint, { withLabels = false } = {}) {
  return (plot, course, window) => {
    const { ctx: canvas, bbox: box } = plot;
    const within = (pixel, from, size) => Math.max(from - 20, Math.min(from + size + 20, pixel));
    const x = (time) => within(plot.valToPos(time, "x", true), box.left, box.width);
    const y = (value) => within(plot.valToPos(value, "y", true), box.top, box.height);
    canvas.save();
    canvas.beginPath();
    const top = withLabels ? 0 : box.top;
    canvas.rect(box.left, top, box.width + 2, box.height + box.top - top);
    canvas.clip();
    canvas.font = FONT.replace("12", 12 * devicePixelRatio);
    Object.assign(canvas, { textAlign: "right", textBaseline: "top", lineJoin: "round", lineCap: "round" });
    paint({ canvas, box, x, y, pixel: devicePixelRatio }, course, window);
    canvas.restore();
  };
}

// However short a gap is, it gets two pixels.
export const paintGaps = painter(({ canvas, box, x, pixel }, { time, lines, is_silent: isSilent }, { now }) => {
  canvas.fillStyle = GAP;
  canvas.beginPath();
  time.forEach((at, row) => {
    if (!lines.some((line) => line.broken[row])) return;
    const until = lines.every((line) => line.last[row] === null) ? (time[row + 1] ?? now) : at;
    canvas.rect(x(at), box.top, Math.max(2 * pixel, x(until) - x(at)), box.height);
  });
  if (isSilent && time.length) canvas.rect(x(time.at(-1)), box.top, x(now) - x(time.at(-1)), box.height);
  canvas.fill();
});

// In steps, as a controller sees a signal: nothing is made up between two samples.
export const paintLines = painter(({ canvas, x, y, pixel }, { time, lines, holds }, { start, now }) => {
  lines.forEach(({ low, high, last, broken }, index) => {
    const stroke = (path, dashes, alpha = 1) => {
      Object.assign(canvas, { strokeStyle: INKS[index % 4], lineWidth: 1.5 * pixel, globalAlpha: alpha });
      canvas.setLineDash(dashes.map((each) => each * pixel));
      canvas.stroke(path);
    };
    const [steps, extents, onward] = [new Path2D(), new Path2D(), new Path2D()];
    let held = null;
    time.forEach((at, row) => {
      if (held !== null) steps.lineTo(x(at), y(held));
      if (low[row] !== null) {
        if (held !== null) steps.lineTo(x(at), y(Math.max(low[row], Math.min(high[row], held))));
        extents.moveTo(x(at), y(low[row]) + 0.1);
        extents.lineTo(x(at), y(high[row]));
        const isAlone = held === null && (last[row] === null || (low[row + 1] ?? null) === null);
        if (isAlone) extents.rect(x(at) - pixel, y(high[row]) - pixel, 2 * pixel, 2 * pixel);
      }
      if (last[row] !== null) steps[held === null || broken[row] ? "moveTo" : "lineTo"](x(at), y(last[row]));
      held = last[row];
    });
    stroke(steps, DASHES[(index >> 2) % 4]);
    stroke(extents, []);
    if (holds && held !== null) {
      onward.moveTo(x(time.at(-1)), y(held));
      onward.lineTo(x(now), y(held));
      stroke(onward, [], 0.45);
    }
    const row = last.findLastIndex((value) => value !== null);
    if (lines.length > 1 && row >= 0 && time[row] >= start) {
      Object.assign(canvas, { fillStyle: INKS[index % 4], globalAlpha: 1, textBaseline: "bottom" });
      canvas.fillText(`[${index}]`, x(time[row]) - (2 + 32 * (index % 8)) * pixel, y(last[row]));
    }
  });
});

// The gravest come first, so those get the room for a label.
export const paintMarks = painter(({ canvas, box, x, pixel }, _, { marks }) => {
  const taken = Array.from({ length: LABEL_ROWS }, () => []);
  for (const { began, topic, severity, kind, words } of marks) {
    const [colour, shape] = MARKS[severity];
    const isGrave = severity !== "info";
    Object.assign(canvas, { strokeStyle: colour, fillStyle: isGrave ? colour : FAINT, lineWidth: pixel * (isGrave ? 1.5 : 1) });
    canvas.setLineDash(isGrave ? [] : [pixel, 4 * pixel]);
    canvas.beginPath();
    canvas.moveTo(x(began), box.top - ROW_HEIGHT * pixel);
    canvas.lineTo(x(began), box.top + box.height);
    canvas.stroke();

    const deed = kind === "operator" || kind === "controller" ? ` ${words.replace(/ (by|from) .*/, "")}` : "";
    const label = (shape + topic + deed).slice(0, 50);
    const width = canvas.measureText(label).width;
    const right = x(began) - width - 4 * pixel > box.left ? x(began) - 4 * pixel : x(began) + width + 4 * pixel;
    const row = taken.findIndex((labels) => labels.every(([from, to]) => right < from || right - width > to));
    if (row < 0) continue;
    taken[row].push([right - width - 8 * pixel, right + 8 * pixel]);
    canvas.setLineDash([]);
    Object.assign(canvas, { strokeStyle: "#f6f7f8", lineWidth: 3 * pixel });
    canvas.strokeText(label, right, box.top - ROW_HEIGHT * (row + 1) * pixel);
    canvas.fillText(label, right, box.top - ROW_HEIGHT * (row + 1) * pixel);
  }
}, { withLabels: true });
