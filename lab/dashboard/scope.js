// One scrolling plot. The traces live on a canvas of their own, which is shifted by whole pixels
// so that only the newest frames are drawn, unless the scale or the colours have changed.

import { fixed } from "./format.js";
import { clockText, dayAt } from "./sources.js";

const INK = "#55626f";
const RULE = "#e6eaee";
const MARK = "#17212b";
const LIMIT = "#b01e1e";
const DAY_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, 1440].map((minutes) => 60 * minutes);
const MARK_ROWS = 2;
const GAP = 30; // times the usual interval between frames: no trace is drawn across it

/** The smallest of 1, 2, 5, 10, ... that is at least `size`. */
function niceStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size * 0.999);
}

function ticks(low, high, most) {
  const step = niceStep((high - low) / Math.max(2, most));
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9)));
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  const values = Array.from({ length: count }, (_, i) => (first + i) * step);
  return values.map((value) => [value, fixed(value, decimals)]);
}

/** Return the ticks of the time axis: times of day if the plot spans minutes of a `day`, or else seconds. */
function timeTicks(start, end, most, day) {
  const [from, to] = day ? [dayAt(day, start), dayAt(day, end)] : [0, 0];
  const step = to - from >= 2 * DAY_STEPS[0] && DAY_STEPS.find((each) => each * most >= to - from);
  if (!step) return ticks(start, end, most).map(([t, text]) => [t, `${text} s`]);
  const first = Math.ceil(from / step - 1e-9);
  const times = Array.from({ length: Math.floor(to / step) - first + 1 }, (_, i) => (first + i) * step);
  return times.map((time) => [(time - day.start) / day.speed, clockText(time)]);
}

export class Scope {
  #canvas;
  #traces = document.createElement("canvas");
  #size = [0, 0];
  #range = null;
  #key = "";
  #edge = 0; // the pixel, counted from t = 0, at the traces' right edge
  #drawn = -Infinity; // the time up to which they are drawn

  constructor(canvas, onResize) {
    this.#canvas = canvas;
    new ResizeObserver(([{ contentRect }]) => {
      this.#size = [contentRect.width, contentRect.height];
      onResize();
    }).observe(canvas);
  }

  /**
   * `view` has the frames, the time `end` and `span`, the `extent` of the values, `marks` with their
   * labels, `font` in px, and `series`: {key, index, scale, colour, width, dashed} in drawing order.
   * Its `identity` must change whenever the series do. A `limit` is a level line with a label.
   * With a `day`, the time axis has the time of day.
   */
  draw(view) {
    const [canvas, ratio] = [this.#canvas, devicePixelRatio];
    const [width, height] = this.#size.map((size) => Math.round(size * ratio));
    const font = Math.round(view.font * ratio);
    const [left, top] = [Math.round(4.2 * font), Math.round((view.labelled ? 2.6 : 0.8) * font)];
    const plot = { left, top, width: width - left - font, height: height - top - 2 * font, font };
    if (plot.width < 10 || plot.height < 10) return;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });

    const [low, high] = this.#settle(...view.extent);
    const rate = plot.width / view.span;
    const edge = Math.max(plot.width, Math.ceil(view.end * rate));
    const x = (t) => t * rate - edge + plot.width;
    const y = (value) => ((high - value) / (high - low)) * plot.height;
    const key = [view.identity, view.span, low, high, plot.width, plot.height];
    if (view.series.some(({ dashed }) => dashed)) key.push(edge); // dashes do not join up across strips
    this.#advance(view, plot, key.join(), edge, x, y);

    const pen = canvas.getContext("2d");
    pen.resetTransform();
    pen.clearRect(0, 0, width, height);
    pen.translate(left, top);
    pen.font = `${font}px system-ui, sans-serif`;
    const times = timeTicks((edge - plot.width) / rate, edge / rate, plot.width / font / 5, view.day);
    this.#axes(pen, plot, times, x, ticks(low, high, plot.height / font / 1.9), y);
    pen.drawImage(this.#traces, 0, 0);
    if (view.limit) this.#limit(pen, plot, view.limit, y);
    this.#marks(pen, plot, view, x);
  }

  /** Keep the axis range while the values fill enough of it, so that the axis does not jitter. */
  #settle(low, high) {
    const kept = this.#range;
    const size = kept && kept[1] - kept[0];
    if (!kept || low < kept[0] + size / 100 || high > kept[1] - size / 30 || high - low < size / 2) {
      const margin = 0.1 * (high - low);
      this.#range = [low - (low === 0 ? margin / 4 : margin), high + margin];
    }
    return this.#range;
  }

  #advance({ frames, series, interval }, { width, height }, key, edge, x, y) {
    const [traces, pen] = [this.#traces, this.#traces.getContext("2d")];
    if (key !== this.#key || edge < this.#edge) {
      Object.assign(traces, { width: width + 2, height }); // which also clears it
      [this.#key, this.#drawn] = [key, -Infinity];
    } else if (edge > this.#edge) {
      pen.globalCompositeOperation = "copy";
      pen.drawImage(traces, this.#edge - edge, 0);
      pen.globalCompositeOperation = "source-over";
    }
    this.#edge = edge;
    // The last strip is wiped and drawn again, from a little before it, so that no seam shows.
    const overlap = Math.ceil(3 * devicePixelRatio);
    const seam = Math.max(0, Math.floor(x(this.#drawn)) - overlap);
    const fresh = frames.slice(Math.max(0, frames.findLastIndex((frame) => x(frame.t) < seam - overlap)));
    this.#drawn = frames.at(-1)?.t ?? -Infinity;
    pen.save();
    pen.beginPath();
    pen.rect(seam, 0, traces.width, height);
    pen.clip();
    pen.clearRect(seam, 0, traces.width, height);
    pen.lineJoin = "bevel";
    for (const { key: column, index, scale, colour, width: thickness, dashed } of series) {
      pen.beginPath();
      let [before, last] = [-Infinity, 0];
      for (const frame of fresh) {
        const [value, at] = [frame[column][index], x(frame.t)];
        if (!Number.isFinite(value)) {
          before = -Infinity;
          continue;
        }
        const around = [last, value, frame.low[column][index], frame.high[column][index]];
        if (frame.t - before > GAP * interval) pen.moveTo(at, y(value * scale));
        else this.#extremes(pen, at, around.map((each) => y(each * scale)));
        pen.lineTo(at, y(value * scale));
        [before, last] = [frame.t, value];
      }
      pen.setLineDash(dashed ? [5 * devicePixelRatio, 3 * devicePixelRatio] : []);
      pen.strokeStyle = colour;
      pen.lineWidth = thickness * devicePixelRatio;
      pen.stroke();
    }
    pen.restore();
  }

  /** Draw the extremes between two frames, if they lie beyond the frames' own values. */
  #extremes(pen, at, [before, now, low, high]) {
    const beyond = [low, high].filter((p) => p > Math.max(now, before) + 1 || p < Math.min(now, before) - 1);
    if (beyond.length) for (const p of [before, ...beyond]) pen.lineTo(at, p);
  }

  #axes(pen, { width, height, font }, times, x, values, y) {
    pen.fillStyle = RULE;
    for (const [t] of times) pen.fillRect(Math.round(x(t)), 0, 1, height);
    for (const [value] of values) pen.fillRect(0, Math.round(y(value)), width, 1);
    pen.fillStyle = INK;
    pen.fillRect(0, height, width, 1);
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const [value, text] of values) pen.fillText(text, -0.4 * font, y(value), 3.6 * font);
    pen.textAlign = "center";
    for (const [t, text] of times) {
      const half = pen.measureText(text).width / 2;
      if (x(t) + half < width + font) pen.fillText(text, x(t), height + font);
    }
  }

  #limit(pen, { width, font }, { value, label }, y) {
    Object.assign(pen, { fillStyle: LIMIT, textAlign: "left" });
    pen.fillRect(0, Math.round(y(value)), width, 1);
    pen.fillText(label, font / 2, y(value) - 0.6 * font);
  }

  /** Every mark gets its line. Labels take two rows, and the newest are placed first. */
  #marks(pen, { width, height, font }, { marks, labelled }, x) {
    const free = Array(MARK_ROWS).fill(Infinity); // each row is free to the left of this
    Object.assign(pen, { fillStyle: MARK, strokeStyle: MARK, lineWidth: 1, textAlign: "left" });
    pen.setLineDash([font / 4, font / 4]);
    pen.beginPath();
    for (const { t, label } of marks.toReversed()) {
      const at = Math.round(x(t)) + 0.5;
      if (at < 0 || at > width + 1) continue;
      const length = pen.measureText(label).width;
      const start = Math.min(at - length / 2, width + font / 2 - length);
      const row = labelled ? free.findIndex((limit) => start + length < limit) : -1;
      if (row >= 0) {
        pen.fillText(label, start, -font * (0.7 + 1.15 * row));
        free[row] = start - font / 2;
      }
      pen.moveTo(at, 0);
      pen.lineTo(at, height);
    }
    pen.stroke();
  }
}
