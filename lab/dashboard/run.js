// One run as the page knows it: the last status, the recent frames and the journal.

import { hasSourceOrLimit } from "./sources.js";

const MOST_FRAMES = 1300;
const MOST_VALUES = 300_000; // frames times DGUs
const MOST_READINGS = 200;
const MOST_MARKS = 500;
const ARRIVED = 0.005; // of the reference

export class Run {
  status = null;
  frames = [];
  readings = []; // like frames, with the power, available power and state of charge of each status
  hasSources = false; // some DGU has a battery, PV, a current limit or a boost converter
  day = null; // {start, speed}, if the scenario has a time of day
  marks = []; // the journal's events
  nodes = []; // the DGUs, then the buses
  shape = ""; // changes when a node or a line is added, and with `hasSources`
  chosen = null; // a node's id
  stopped = false;
  /** For each DGU whose start-up was seen, the time at which it reached its reference. */
  arrivals = [];
  #starting = new Set();
  #seen = 0; // DGUs
  #index = new Map();

  constructor(grid) {
    this.grid = grid;
  }

  take({ status, entries = [], readings = [], frames }) {
    if (status) {
      this.status = status;
      this.nodes = [...status.dgus, ...status.buses];
      this.hasSources = status.dgus.some(hasSourceOrLimit);
      this.day = status.day_speed ? { start: status.day_start, speed: status.day_speed } : null;
      this.#index = new Map(this.nodes.map((node, j) => [node.id, j]));
      this.shape = JSON.stringify([this.hasSources, [...this.#index.keys()], status.lines.map((l) => l.between)]);
      if (!this.#index.has(this.chosen)) this.chosen = this.nodes[0].id;
    }
    this.stopped ||= entries.some((entry) => entry.kind === "stop");
    this.marks.push(...entries.filter((entry) => entry.kind === "event"));
    this.marks.splice(0, this.marks.length - MOST_MARKS);
    this.readings.push(...readings.map((reading) => ({ ...reading, low: reading, high: reading })));
    this.readings.splice(0, this.readings.length - MOST_READINGS);
    for (const frame of frames) this.#add(frame);
    const most = Math.min(MOST_FRAMES, Math.ceil(MOST_VALUES / (this.#seen || 1)));
    this.frames.splice(0, this.frames.length - most);
  }

  #add(frame) {
    this.frames.push(frame);
    for (; this.#seen < frame.V.length; this.#seen++) {
      const vref = this.status?.dgus[this.#seen]?.vref ?? Infinity;
      if (frame.low.V[this.#seen] < 0.9 * vref) this.#starting.add(this.#seen);
    }
    for (const j of this.#starting) {
      const vref = this.status?.dgus[j]?.vref;
      if (Math.max(frame.high.V[j] - vref, vref - frame.low.V[j]) < ARRIVED * vref) {
        this.arrivals[j] = frame.t;
        this.#starting.delete(j);
      }
    }
  }

  /** The place in `nodes` of an id, or -1. */
  indexOf(id) {
    return this.#index.get(id) ?? -1;
  }

  isDgu(j) {
    return j >= 0 && j < this.status.dgus.length;
  }

  get now() {
    return this.frames.at(-1);
  }

  get t() {
    return Math.max(this.now?.t ?? 0, this.status?.t ?? 0);
  }

  /** Whether the run has ended, so that silence is no fault. The plant sends no final message. */
  get over() {
    const { duration, speed, period } = this.status ?? {};
    return this.stopped || (!!duration && this.t >= duration - Math.max(0.4 * speed, 2 * period));
  }

  // A status may name a part before any frame holds it, so these methods fall back on the status.

  voltage(j) {
    const count = this.status.dgus.length;
    return (j < count ? this.now?.V[j] : this.now?.busV[j - count]) ?? this.nodes[j].V;
  }

  current(j) {
    return this.now?.I[j] ?? this.nodes[j].I;
  }

  lineCurrent(k) {
    return this.now?.lineI[k] ?? this.status.lines[k].I;
  }

  /** The largest command age in the last half second of frames. */
  age(j) {
    const ages = this.frames.slice(-10).map((frame) => frame.age[j] ?? 0);
    return ages.length ? Math.max(...ages) : this.nodes[j].age;
  }
}
