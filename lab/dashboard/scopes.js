// The scopes: what they show, and over which range.

import { byId, html, isPressed, onToggle, rem, setText, show } from "./dom.js";
import { colour, isCrowd, rounded } from "./format.js";
import { Scope } from "./scope.js";
import { chargeView, powerView } from "./source_scopes.js";
import { hasBattery, hasPv } from "./sources.js";

const SPANS = [2, 5, 20, 60]; // s on the wall clock; slow motion shows less of the plant's time
const USUAL_SPAN = 20;
const SIGNAL = "Signal: ";
const FRAME_INTERVAL = 0.05; // s on the wall clock
const READING_INTERVAL = 0.5; // likewise

function short(id) {
  const letters = [...id];
  return letters.length > 10 ? [...letters.slice(0, 5), "…", ...letters.slice(-4)].join("") : id;
}

const markLabel = (entry) => `${entry.do} ${short(entry.dgu ?? (["open", "close"].includes(entry.do) ? "line" : ""))}`;

/**
 * Return the [low, high] range of a quantity, at least `least` wide. Series j counts from the time
 * `from[j]`, and is left out if `scales[j]` is NaN.
 */
function extent(frames, key, least, from = [], scales = []) {
  let [low, high] = [Infinity, -Infinity];
  for (const frame of frames) {
    const [lows, highs] = [frame.low[key], frame.high[key]];
    for (let j = 0; j < lows.length; j++) {
      if (frame.t < from[j]) continue;
      const scale = scales[j] ?? 1;
      if (lows[j] * scale < low) low = lows[j] * scale;
      if (highs[j] * scale > high) high = highs[j] * scale;
    }
  }
  if (low > high) return [0, least];
  const spare = Math.max(0, Math.max(least, 1e-4 * Math.abs(high)) - (high - low)) / 2;
  return [low - spare, high + spare];
}

/** Return the series in drawing order. The chosen series come last, and so lie on top. */
function series(key, count, isChosen, details = {}) {
  const all = Array.from({ length: count }, (_, index) => {
    const chosen = isChosen(index);
    const width = chosen ? 2.6 : isCrowd(count) ? 1 : 1.6;
    return { key, index, scale: 1, colour: colour(index, count, chosen), width, ...details };
  });
  return all.sort((a, b) => a.width - b.width);
}

/** Return the frames or readings from the last one before `start` on. */
const since = (all, start) => all.slice(Math.max(0, all.findLastIndex(({ t }) => t < start)));

/** The lower scope's menu has an entry for each name that some controller records. */
function offerSignals(run) {
  const menu = byId("quantity");
  show(menu.querySelector("[value=loading]"), run.status?.dgus.some((dgu) => dgu.rating));
  const wanted = new Set((run.status?.signals ?? []).map(({ name }) => SIGNAL + name));
  for (const option of [...menu.options].filter(({ value }) => value.startsWith(SIGNAL))) {
    if (!wanted.delete(option.value)) option.remove();
  }
  menu.append(...[...wanted].map((value) => html("option", { value }, value)));
}

export class Scopes {
  #run = null;
  #runs = 0;
  #frozen = null; // while paused, the frames and readings at the moment of pausing
  #upper = new Scope(byId("upper"), () => this.#redraw());
  #lower = new Scope(byId("lower"), () => this.#redraw());
  #charge = new Scope(byId("charge"), () => this.#redraw());
  #hasUserChosen = false; // a quantity or a span; until then, both follow the kind of grid
  #font = 12;
  #last = "";
  #shape = "";

  constructor() {
    byId("span").append(...SPANS.map((span) => html("option", { value: span }, `${span} s`)));
    byId("span").value = USUAL_SPAN;
    for (const id of ["span", "range", "quantity"]) byId(id).onchange = () => this.#redraw();
    for (const id of ["span", "quantity"]) byId(id).addEventListener("change", () => (this.#hasUserChosen = true), { capture: true });
    onToggle(byId("freeze"), (on) => this.#freeze(on));
  }

  #freeze(on) {
    this.#frozen = on ? { frames: [...(this.#run?.frames ?? [])], readings: [...(this.#run?.readings ?? [])] } : null;
    setText(byId("freeze"), on ? "Frozen" : "Freeze", on ? "warn" : "plain");
    this.#redraw();
  }

  #redraw() {
    [this.#last, this.#font] = ["", 0.88 * rem()];
    if (this.#run) this.draw(this.#run);
  }

  draw(run) {
    if (run !== this.#run) {
      [this.#run, this.#runs] = [run, this.#runs + 1];
      if (isPressed(byId("freeze"))) byId("freeze").click();
    }
    if (!this.#hasUserChosen && run.status && run.shape !== this.#shape) {
      byId("quantity").value = run.status.dgus.some((dgu) => hasBattery(dgu) || hasPv(dgu)) ? "power" : "I";
      byId("span").value = run.day ? SPANS.at(-1) : USUAL_SPAN;
    }
    this.#shape = run.shape;
    const { frames: all, readings } = run.status ? (this.#frozen ?? run) : { frames: [], readings: [] };
    const end = all.at(-1)?.t ?? 0;
    const identity = [this.#runs, run.chosen, run.nodes.length, run.status?.lines.length, run.status?.signals?.length].join();
    const state = [identity, end, readings.at(-1)?.t, run.marks.at(-1)?.n].join();
    if (state === this.#last) return;
    this.#last = state;

    const speed = run.status?.speed ?? 1;
    for (const option of byId("span").options) setText(option, `${rounded(option.value * speed)} s`);
    const span = byId("span").value * speed;
    const frames = since(all, end - span);
    const realtime = run.status?.clock === "realtime";
    const interval = realtime ? Math.max(FRAME_INTERVAL * speed, run.status.period) : span;
    const recent = run.marks.filter(({ t }) => t >= end - span && t <= end);
    const marks = recent.map((entry) => ({ t: entry.t, label: markLabel(entry) }));
    const view = { frames, end, span, interval, marks, font: this.#font, identity, day: run.day };
    const slow = { ...view, frames: since(readings, end - span), interval: Math.max(interval, READING_INTERVAL * speed) };
    offerSignals(run);
    const quantity = byId("quantity").value;
    this.#upper.draw({ ...view, labelled: true, ...this.#voltages(run, frames) });
    const power = powerView(run, slow.frames);
    const lower = quantity === "power" ? { ...slow, ...power } : { ...view, ...this.#other(run, frames, quantity) };
    this.#lower.draw({ ...lower, identity: identity + quantity });
    this.#label(run, quantity, power.unit);
    this.#charge.draw({ ...slow, ...chargeView(run) });
  }

  #label(run, quantity, powerUnit) {
    const dgus = run.status?.dgus ?? [];
    setText(byId("quantity").querySelector("[value=power]"), `Power (${powerUnit})`);
    setText(byId("power-key"), `above 0: gives${dgus.some(hasPv) ? "; dashed: PV available" : ""}`);
    show(byId("power-key"), quantity === "power");
    for (const id of ["charge-title", "charge-scope"]) show(byId(id), dgus.some(hasBattery));
  }

  #voltages(run, frames) {
    const { dgus = [], buses = [] } = run.status ?? {};
    const chosen = run.indexOf(run.chosen);
    const ofBuses = series("busV", buses.length, (k) => k + dgus.length === chosen).map((bus) => ({
      ...bus,
      colour: bus.width > 2 ? "#17212b" : "#7d8791",
    }));
    const ofDgus = series("V", dgus.length, (j) => j === chosen);
    return { series: [...ofBuses, ...ofDgus], extent: this.#voltageExtent(run, frames) };
  }

  #voltageExtent(run, frames) {
    const choice = byId("range").value;
    if (!frames.length) return [0, 50];
    const references = run.status.dgus.map((dgu) => dgu.vref);
    const [lowest, highest] = [Math.min(...references), Math.max(...references)];
    if (Number(choice)) return [lowest * (1 - choice), highest * (1 + Number(choice))];
    // Leave out a DGU's rise from 0 V once it is over, or later changes would be too small to see.
    const from = choice === "auto" ? run.arrivals : [];
    let [low, high] = extent(frames, "V", 0.004 * highest, from);
    const started = Math.max(0, ...Object.values(from));
    const settled = frames.filter((frame) => frame.t >= started);
    if (run.status.buses.length && settled.length) {
      const ofBuses = extent(settled, "busV", 0);
      [low, high] = [Math.min(low, ofBuses[0]), Math.max(high, ofBuses[1])];
    }
    return [choice === "full" ? Math.min(0, low) : low, high];
  }

  #other(run, frames, key) {
    const { dgus = [], lines = [] } = run.status ?? {};
    const chosen = run.indexOf(run.chosen);
    if (key.startsWith(SIGNAL)) {
      const { signals } = run.status;
      const isShown = (k) => SIGNAL + signals[k]?.name === key;
      const owner = (k) => run.indexOf(signals[k].dgu);
      const shown = series("signals", signals.length, (k) => owner(k) === chosen).filter(({ index }) => isShown(index));
      const painted = shown.map((s) => ({ ...s, colour: colour(owner(s.index), dgus.length, owner(s.index) === chosen) }));
      return { series: painted, extent: extent(frames, "signals", 1e-6, [], signals.map((_, k) => (isShown(k) ? 1 : NaN))) };
    }
    if (key === "loading") {
      const scales = dgus.map((dgu) => (dgu.rating ? 100 / dgu.rating : NaN));
      const rated = series("I", dgus.length, (j) => j === chosen).filter(({ index }) => scales[index]);
      const range = extent(frames, "I", 1, [], scales);
      return { series: rated.map((s) => ({ ...s, scale: scales[s.index] })), extent: range };
    }
    if (key === "lineI") {
      const isChosen = (k) => lines[k].between.includes(run.chosen);
      const farEnd = (k) => run.indexOf(lines[k].between.find((id) => id !== run.chosen));
      // The chosen node's lines take the colour of the node at their far end.
      const paint = ({ index }) => {
        if (!isChosen(index)) return colour(0, Infinity, false);
        return run.isDgu(farEnd(index)) ? colour(farEnd(index), dgus.length, true) : "#17212b";
      };
      const ofLines = series(key, lines.length, isChosen).map((s) => ({ ...s, colour: paint(s) }));
      return { series: ofLines, extent: extent(frames, key, 0.2) };
    }
    if (key === "age") {
      // Without an agent, a DGU's command age grows without limit, so its trace may leave the plot.
      const most = 4 * Math.max(0, ...dgus.map((dgu) => dgu.max_age ?? 0)) || Infinity;
      const oldest = Math.min(most, extent(frames, key, 1e-6)[1]);
      const value = 1e3 * (dgus[chosen]?.max_age ?? 0);
      const limit = value && { value, label: `limit of DGU ${short(run.chosen)}` };
      const ages = series(key, dgus.length, (j) => j === chosen, { scale: 1e3 });
      return { series: ages, extent: [0, Math.max(1e3 * oldest, value)], limit };
    }
    const from = byId("range").value === "full" ? [] : run.arrivals;
    const values = series(key, dgus.length, (j) => j === chosen);
    return { series: values, extent: extent(frames, key, 0.2, from) };
  }
}
