// The grid as a graph: buttons for the nodes, over an SVG of the lines.

import { arrange } from "./arrange.js";
import { byId, fill, html, rem, rove, setAttribute, setText, show, svg } from "./dom.js";
import { failuresByNode } from "./findings.js";
import { colour, headline, loading, reading } from "./format.js";
import { fit, placeLabels, separate } from "./layout.js";
import { drawArcs } from "./peers.js";
import { chargeText, hasBattery, hasPv, isCurtailing, limitMeaning, limitTone, linePowers, nodeFlows, powerText } from "./sources.js";

// The ways to draw a node, the most detailed first. `font` is in rem, and the sizes are in fonts.
const LOOKS = [
  { detail: "full", font: 1.8, width: 5.2, height: 4.1, gap: 3.4 },
  { detail: "full", font: 1.3, width: 5.2, height: 4.1, gap: 2.6 },
  { detail: "full", font: 1.1, width: 5.2, height: 4.1, gap: 2.2 },
  { detail: "full", font: 0.95, width: 5.2, height: 4.1, gap: 1.8 },
  { detail: "volts", font: 1.1, width: 3.6, height: 2.8, gap: 2 },
  { detail: "volts", font: 1, width: 3.6, height: 2.8, gap: 1.4 },
  { detail: "volts", font: 0.88, width: 3.5, height: 2.7, gap: 0.9 },
  { detail: "volts", font: 0.78, width: 3.4, height: 2.7, gap: 0.6 },
  { detail: "id", font: 0.85, width: 2.1, height: 1.7, gap: 0.5 },
  { detail: "id", font: 0.7, width: 2.1, height: 1.6, gap: 0.15 },
  { detail: "id", font: 0.3, width: 1.5, height: 1.5, gap: 0.2 },
];
// In a grid with sources, the most detailed nodes have one more row, for their power.
const SOURCE_LOOKS = LOOKS.map((look) => (look.detail === "full" ? { ...look, width: 6.6, height: 5.1 } : look));
// What the heading says, without and with the lines' labels.
const UNITS = {
  full: ["zoom in for currents", ""],
  volts: ["volts; zoom in for amps", "volts and amps"],
  id: ["zoom in for numbers"],
};
const SOURCE_UNITS = {
  ...UNITS,
  full: ["zoom in for the lines' power", ""],
  volts: ["volts; zoom in for power", "volts; zoom in for more"],
};
const MOST_MOVED = 0.2; // of a node's box, on average, for a look to count as fitting
const SMALLEST_LABELLED = 0.85; // rem: no smaller look is taken for the sake of the lines' labels
const MOST_ZOOM = 12;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** Return the last row of a DGU's node: its state if that needs attention, or else its source. */
function noteOf(dgu, state, loaded) {
  if (!["plugged", "sharing"].includes(state)) return state;
  if (hasBattery(dgu)) return `${chargeText(dgu)} ${dgu.limit === "full" ? "(full)" : "charged"}`;
  if (hasPv(dgu)) return `PV ${isCurtailing(dgu) ? "curtailed" : dgu.limit === "full power" ? "at full power" : "idle"}`;
  return dgu.limit ?? (dgu.rating ? `${loaded} loaded` : state);
}

/** Return a DGU's state and its tone. A limit that needs attention replaces a calm state. */
function stateOf(dgu) {
  const [state, tone] = headline(dgu);
  return limitTone(dgu) === "warn" && dgu.state === "controlling" ? [dgu.limit, "warn"] : [state, tone];
}

export class Graph {
  #frame = byId("graph");
  #sheet = byId("sheet");
  #run = null;
  #shape = "";
  #zoom = 1;
  #aspect = 1;
  #nodes = [];
  #lines = [];
  #points = [];
  #placed = [];
  #at = []; // #placed, in the sheet's pixels
  #look = LOOKS[0];
  #font = 0; // px

  /** `choose(id, line)` is called with a node's id, and a line's index if that was clicked. */
  constructor(choose) {
    this.choose = choose;
    new ResizeObserver(() => this.#place()).observe(this.#frame, { box: "border-box" });
    byId("zoom-in").onclick = () => this.#zoomBy(1.5);
    byId("zoom-out").onclick = () => this.#zoomBy(1 / 1.5);
  }

  draw(run) {
    if (run !== this.#run) this.#placed = [];
    if (run !== this.#run || run.shape !== this.#shape) this.#build(run);
    this.#refresh();
  }

  #build(run) {
    [this.#run, this.#shape] = [run, run.shape];
    const focused = this.#frame.contains(document.activeElement);
    this.#nodes = run.nodes.map(({ id }, j) => {
      const [volts, flow, note] = [html("span"), html("small", { class: "flow of-sources" }), html("small")];
      const button = html("button", { class: "node" }, html("b", {}, id), volts, flow, note);
      button.onclick = () => this.choose(id);
      button.onkeydown = (event) => this.#walk(event, j);
      return { button, volts, flow, note };
    });
    this.#lines = (run.status?.lines ?? []).map(({ between }, k) => {
      const [wire, reach] = ["wire", "reach"].map((name) => svg("line", { class: name }));
      const [arrow, label] = [svg("path", { class: "arrow" }), svg("text")];
      const group = svg("g", { class: "line" }, reach, wire, arrow, label);
      group.onclick = () => this.choose(between.includes(run.chosen) ? run.chosen : between[0], k);
      return { group, wire, reach, arrow, label, ends: between.map((id) => run.indexOf(id)) };
    });
    byId("nodes").replaceChildren(...this.#nodes.map((node) => node.button));
    byId("lines").replaceChildren(...this.#lines.map((line) => line.group));
    show(byId("bus-key"), run.status?.buses.length);
    this.#points = arrange(run.nodes.length, this.#lines.map((line) => line.ends));
    this.#place();
    if (focused) this.#nodes[run.indexOf(run.chosen)]?.button.focus();
  }

  /** Return the positions of nodes and labels with this look, or null if the nodes do not fit. */
  #plan(look, width, height) {
    const [edges, unit] = [this.#lines.map((line) => line.ends), rem()];
    const [font, last] = [look.font * unit, look === LOOKS.at(-1)];
    const size = [look.width * font, look.height * font];
    const box = size.map((length) => length + look.gap * font);
    if (!last && box[0] * box[1] * this.#nodes.length > width * height) return null;
    const room = [width - size[0] - 1.5 * unit, height - size[1] - unit];
    const ideal = fit(this.#points, edges, ...room, this.#placed);
    const placed = ideal.map((point) => [...point]);
    const apart = separate(placed, box, ...room);
    const moves = placed.map(([x, y], j) => Math.hypot(x - ideal[j][0], y - ideal[j][1]));
    const moved = moves.reduce((sum, move) => sum + move) / moves.length / box[0];
    if (!last && (!apart || moved > MOST_MOVED)) return null;
    const labelSize = [(look.detail === "full" || this.#run.hasSources ? 3.4 : 1.8) * font, 0.9 * font];
    const { spots, clear } = placeLabels(placed, edges, size, labelSize, [width, height]);
    return { look, font, size, placed, spots, labelled: clear && look.detail !== "id" };
  }

  /** Return the most detailed plan with room for the lines' labels, or else the first that fits. */
  #bestPlan(width, height) {
    let richest = null;
    for (const look of this.#run.hasSources ? SOURCE_LOOKS : LOOKS) {
      if (richest && (look.font < SMALLEST_LABELLED || look.detail === "id")) break;
      const plan = this.#plan(look, width, height);
      if (plan?.labelled) return plan;
      richest ??= plan;
    }
    return richest;
  }

  #place() {
    const [sheet, frame] = [this.#sheet, this.#frame];
    const [width, height] = [frame.offsetWidth * this.#zoom, frame.offsetHeight * this.#zoom];
    if (!this.#nodes.length || !width || !height) return;
    if (Math.abs(Math.log(width / height / this.#aspect)) > 0.4) this.#placed = []; // may rotate
    this.#aspect = width / height;
    const { look, font, size, placed, spots, labelled } = this.#bestPlan(width, height);
    [this.#look, this.#font, this.#placed] = [look, font, placed];
    Object.assign(sheet.style, { width: `${width}px`, height: `${height}px`, fontSize: `${font}px` });
    sheet.style.setProperty("--width", `${size[0]}px`);
    sheet.style.setProperty("--height", `${size[1]}px`);
    Object.assign(sheet.dataset, { detail: look.detail, labels: labelled ? "all" : "pointed" });
    setText(byId("units"), (this.#run.hasSources ? SOURCE_UNITS : UNITS)[look.detail][Number(labelled)]);
    byId("zoom-out").disabled = this.#zoom <= 1;

    const onSheet = ([x, y]) => [Math.round(x + width / 2), Math.round(y + height / 2)];
    const at = (this.#at = placed.map(onSheet));
    this.#nodes.forEach(({ button }, j) => {
      Object.assign(button.style, { left: `${at[j][0]}px`, top: `${at[j][1]}px` });
    });
    this.#lines.forEach(({ wire, reach, arrow, label, ends }, k) => {
      const [[x1, y1], [x2, y2], [x, y]] = [at[ends[0]], at[ends[1]], onSheet(spots[k])];
      const degrees = (Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI;
      for (const part of [wire, reach]) fill(part, { x1, y1, x2, y2 });
      fill(arrow, { transform: `translate(${(x1 + x2) / 2} ${(y1 + y2) / 2}) rotate(${degrees})` });
      fill(label, { x, y, "font-size": Math.max(0.88 * font, 10) });
    });
    this.#refresh();
  }

  #refresh() {
    const run = this.#run;
    if (!run.status) return;
    const full = this.#look.detail === "full";
    const chosen = run.indexOf(run.chosen);
    const failures = failuresByNode(run.status);
    const [flows, powers] = run.hasSources ? [nodeFlows(run), linePowers(run)] : [[], []];
    this.#nodes.forEach(({ button, volts, flow, note }, j) => {
      const [node, isDgu] = [run.nodes[j], run.isDgu(j)];
      const [state, stateTone] = isDgu ? stateOf(node) : ["bus", "plain"];
      const failure = stateTone !== "bad" && failures.get(node.id);
      const [text, tone] = failure ? [failure, "bad"] : [state, stateTone];
      setText(volts, reading(run.voltage(j)) + (full ? " V" : ""));
      const [loaded, strain] = isDgu ? loading(run.current(j), node.rating) : [];
      setText(note, noteOf(node, text, loaded));
      setText(flow, flows[j] ?? "");
      button.style.setProperty("--loading", node.rating ? `${Math.min(100, parseInt(loaded))}%` : "0");
      setAttribute(button, "data-strain", strain ?? "plain");
      setAttribute(button, "class", `node ${isDgu ? (node.plugged ? "" : "unplugged") : "bus"}`);
      setAttribute(button, "data-tone", tone);
      setAttribute(button, "aria-pressed", j === chosen);
      setAttribute(button, "aria-label", `${isDgu ? "DGU" : "Bus"} ${node.id}`);
      setAttribute(button, "title", `${node.id}: ${text}. ${limitMeaning(node)}`.replace(/\. $/, ""));
      if (isDgu) button.style.setProperty("--colour", colour(j, run.status.dgus.length, j === chosen));
    });
    rove(this.#nodes.map((node) => node.button), chosen);
    drawArcs(run, this.#at);
    show(byId("load-key"), run.status.dgus.some((dgu) => dgu.rating));

    const currentOf = (k) => (run.hasSources ? run.status.lines[k].I : run.lineCurrent(k)); // as old as its label
    const most = this.#lines.reduce((top, _, k) => Math.max(top, Math.abs(currentOf(k))), 0.5);
    this.#lines.forEach(({ group, wire, arrow, label, ends }, k) => {
      const [{ live, closed, rating }, I] = [run.status.lines[k], currentOf(k)];
      const amps = full ? `${reading(Math.abs(I))} A` : reading(Math.abs(I), 1);
      const carried = run.hasSources ? powerText(Math.abs(powers[k])) : amps;
      const thickness = live ? 1.5 + Math.round((this.#font * 0.6 * Math.abs(I)) / most) / 2 : 1.5;
      const tip = (thickness / 2 + 0.26 * this.#font) * Math.sign(I);
      const over = live && loading(I, rating)[1] === "bad";
      const names = ["line", live || "dead", closed || "open", ends.includes(chosen) && "chosen", over && "over"];
      setAttribute(group, "class", names.filter((name) => typeof name === "string").join(" "));
      setAttribute(wire, "stroke-width", thickness);
      setText(label, live ? carried : closed ? "" : "open");
      const flowing = live && Math.abs(I) >= 0.005;
      setAttribute(arrow, "d", flowing ? `M${tip} 0L${-tip} ${tip}V${-tip}Z` : "");
    });
  }

  #zoomBy(factor) {
    this.#zoom = Math.min(MOST_ZOOM, this.#zoom * factor < 1.1 ? 1 : this.#zoom * factor);
    this.#frame.classList.toggle("zoomed", this.#zoom > 1);
    this.#place();
    const node = this.#nodes[this.#run?.indexOf(this.#run.chosen)]?.button;
    const { clientWidth, clientHeight } = this.#frame;
    if (node) this.#frame.scrollTo(node.offsetLeft - clientWidth / 2, node.offsetTop - clientHeight / 2);
  }

  /** An arrow key chooses the nearest node in its direction. */
  #walk(event, from) {
    if (!Object.hasOwn(ARROWS, event.key)) return;
    event.preventDefault();
    const [[ax, ay], [x0, y0]] = [ARROWS[event.key], this.#placed[from]];
    let [best, least] = [from, Infinity];
    this.#placed.forEach(([x, y], j) => {
      const ahead = (x - x0) * ax + (y - y0) * ay;
      const cost = ahead + 2.5 * Math.abs((x - x0) * ay - (y - y0) * ax);
      if (ahead > 1 && cost < least) [best, least] = [j, cost];
    });
    this.choose(this.#run.nodes[best].id);
    this.#nodes[best].button.focus();
  }
}
