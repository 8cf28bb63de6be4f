// The controls of the chosen DGU or bus.

import { byId, html, setAttribute, setText, show } from "./dom.js";
import { gain, hasAgent, headline, reading, rounded, sentence, watts } from "./format.js";
import { onSubmit, request, typed } from "./requests.js";
import { hasPv } from "./sources.js";

const withUnit = (value, unit, scale = 1) => (value ? `${rounded(value * scale, 9)} ${unit}` : "");

function small(value, unit) {
  const [prefix, scale] = value >= 1 ? ["", 1] : value >= 1e-3 ? ["m", 1e3] : ["µ", 1e6];
  return `${rounded(value * scale, 3)}\u00a0${prefix}${unit}`;
}

/** Return what the table has no room for in a grid with sources. */
function converterFacts(dgu) {
  const loop = dgu.inner_loop ? `, inner loop ${rounded(dgu.inner_loop, 3)}\u00a0Hz` : "";
  const side = dgu.converter === "boost" ? "; its current is that of its source" : "";
  const gains = dgu.gains ? ` Gains ${dgu.gains.map(gain).join(", ")}.` : "";
  return `${sentence(dgu.converter)}${loop}${side}.${gains} `;
}

function facts(node, isDgu, hasSources) {
  if (!isDgu) return node.c ? `Capacitance ${small(node.c, "F")}` : "No capacitance";
  const floor = node.floor_voltage ? `; its load is covered above ${reading(node.floor_voltage)}\u00a0V` : "";
  const known = typeof node.constant_power === "number";
  const power = known ? `. Certified for ${watts(node.constant_power)} of constant power${floor}` : "";
  const droop = node.droop ? `; droop ${small(node.droop, "Ω")}` : "";
  const filter = `Filter ${small(node.rt, "Ω")}, ${small(node.lt, "H")}, ${small(node.ct, "F")}`;
  if (hasSources) return `${converterFacts(node)}${filter}${droop}${power}`;
  return `${filter}; source\u00a0${node.vdc}\u00a0V${droop}${power}`;
}

function remarks(dgu) {
  return [
    dgu.nameplate_differs && `Its nameplate says ${dgu.nameplate_differs}.`,
    dgu.bias && `Its sensors are biased by ${dgu.bias.v} V and ${dgu.bias.i} A; the page shows the true values.`,
    dgu.breaker_waiting && "The breaker waits for the voltage to near its reference.",
  ].filter(Boolean).join("\n");
}

/** A click swaps a button for its opposite (Plug, Unplug), so a second click would undo the first. */
function ignoreSecondClick(event) {
  if (event.detail < 2 || !event.target.matches("[data-live]")) return;
  event.preventDefault();
  event.stopPropagation();
}

export class Inspector {
  #run = null;
  #id = null;
  #shape = "";
  #edited = new Set(); // inputs that hold the user's text instead of the plant's value
  #lines = new Map(); // by their index in the status

  constructor() {
    byId("controls").addEventListener("input", (event) => this.#edited.add(event.target));
    byId("controls").addEventListener("click", ignoreSecondClick, { capture: true });
    for (const [form, action] of [["load", "load"], ["vref", "vref"], ["impair", "link"], ["pv", "pv"]]) {
      onSubmit(byId(form), () => this.#set(byId(form), action));
    }
    onSubmit(byId("limit"), () => this.#setLimit(byId("limit")));
    onSubmit(byId("breaker"), () => this.#plug());
    byId("unplug").onclick = () => request({ do: "unplug", dgu: this.#id });
    byId("agent").onclick = () => request({ do: hasAgent(this.#node) ? "kill" : "start", dgu: this.#id });
    byId("new-line").onclick = () => this.#offerLine().querySelector("select").focus();
  }

  get #node() {
    return this.#run.nodes[this.#run.indexOf(this.#id)];
  }

  async #set(form, action, fields = typed(form)) {
    if (await request({ do: action, dgu: this.#id, ...fields })) {
      for (const input of form.elements) this.#edited.delete(input);
    }
  }

  #setLimit(form) {
    const { low, high } = typed(form);
    // Always a pair: a single text such as "1,5 A" would be read as the range from 1 to 5.
    const pair = [low.trim() || `-${high.trim().replace(/^[+-]/, "")}`, high];
    return this.#set(form, "limit", { i_limit: high.trim() ? pair : "" });
  }

  async #plug() {
    const [rows, force] = [[...byId("new-lines").children], byId("breaker").elements.force];
    if (await request({ do: "plug", dgu: this.#id, force: force.checked, lines: rows.map(typed) })) {
      rows.forEach((row) => row.remove());
      force.checked = false;
    }
  }

  #offerLine() {
    const row = byId("line-template").content.firstElementChild.cloneNode(true);
    const others = this.#run.nodes.filter(({ id }) => id !== this.#id);
    const select = row.querySelector("select");
    select.append(...others.map(({ id }) => html("option", { value: id }, id)));
    const wired = [...this.#lines.values(), ...[...byId("new-lines").children].map(typed)];
    select.selectedIndex = Math.max(0, others.findIndex(({ id }) => !wired.some(({ to }) => to === id)));
    row.querySelector("button").onclick = () => {
      row.remove();
      byId("new-line").focus();
      this.draw(this.#run);
    };
    byId("new-lines").append(row);
    this.#drawBreaker(this.#node);
    return row;
  }

  focusLine(k) {
    this.#lines.get(k)?.button.focus();
  }

  draw(run) {
    const other = run !== this.#run || run.chosen !== this.#id;
    [this.#run, this.#id] = [run, run.chosen];
    if (!run.status) {
      setText(byId("chosen"), "Operate");
      return setText(byId("chosen-state"), "");
    }
    const [node, isDgu] = [this.#node, run.isDgu(run.indexOf(this.#id))];
    if (other || run.shape !== this.#shape) this.#listLines();
    if (other) this.#turnTo(node, isDgu);
    setText(byId("chosen-state"), ...(isDgu ? headline(node) : [""]));
    setText(byId("facts"), facts(node, isDgu, run.hasSources));
    show(byId("pv"), hasPv(node));
    setText(byId("remarks"), isDgu ? remarks(node) : "");
    show(byId("remarks"), byId("remarks").textContent);
    if (isDgu) this.#drawBreaker(node);
    this.#drawValues(node);
    this.#drawLines();
  }

  #turnTo(node, isDgu) {
    this.#edited.clear();
    byId("breaker").reset();
    byId("new-lines").replaceChildren();
    setText(byId("chosen"), `${isDgu ? "DGU" : "Bus"} ${node.id}`);
    byId("chosen").title = node.id;
    for (const part of document.querySelectorAll("[data-dgu]")) show(part, isDgu);
    if (isDgu && !node.plugged && !this.#lines.size && this.#run.nodes.length > 1) this.#offerLine();
  }

  #drawBreaker(dgu) {
    const [plug, unplug, agent] = ["plug", "unplug", "agent"].map(byId);
    const wiring = byId("new-lines").childElementCount > 0;
    const focused = document.activeElement;
    setText(plug, dgu.plugged ? "Wire" : "Plug");
    show(plug, !dgu.plugged || wiring);
    show(byId("force"), !dgu.plugged || wiring);
    show(unplug, dgu.plugged || dgu.breaker_waiting); // unplugging also cancels a waiting breaker
    if (focused === plug && plug.hidden) unplug.focus();
    if (focused === unplug && unplug.hidden) plug.focus();
    setText(agent, hasAgent(dgu) ? "Kill agent" : "Start agent");
    show(agent, this.#run.status.can_start_agents);
    show(byId("new-line"), this.#run.nodes.length > 1);
  }

  #drawValues({ load, vref, link, i_limit: limit, available_power: available }) {
    const values = {
      load: {
        r: withUnit(load.r, "Ω"),
        i: withUnit(load.i, "A"),
        p: withUnit(load.p, "W"),
        v_min: withUnit(load.v_min, "V"),
      },
      vref: { vref: withUnit(vref, "V") },
      limit: { low: limit ? `${rounded(limit[0], 9)} A` : "", high: limit ? `${rounded(limit[1], 9)} A` : "" },
      // A profile keeps changing this value, which must not disturb someone who is about to type.
      pv: document.activeElement === byId("pv").elements.power ? {} : { power: `${rounded(available ?? 0, 6)} W` },
      impair: {
        delay: withUnit(link?.delay, "ms", 1e3),
        jitter: withUnit(link?.jitter, "ms", 1e3),
        loss: withUnit(link?.loss, "%", 100),
      },
    };
    for (const [form, fields] of Object.entries(values)) {
      for (const [name, value] of Object.entries(fields)) {
        const input = byId(form).elements[name];
        if (!this.#edited.has(input) && input.value !== value) input.value = value;
      }
    }
  }

  #listLines() {
    const run = this.#run;
    this.#shape = run.shape;
    this.#lines.clear();
    run.status.lines.forEach(({ between }, k) => {
      if (!between.includes(this.#id)) return;
      const [label, flow] = [html("span", { class: "to" }), html("span", { class: "live-data" })];
      const button = html("button", { class: "small", "data-live": "" });
      button.onclick = () => request({ do: run.status.lines[k].closed ? "open" : "close", between });
      const [to, sign] = between[0] === this.#id ? [between[1], 1] : [between[0], -1];
      const row = html("li", { class: "row" }, label, flow, button);
      this.#lines.set(k, { row, label, flow, button, to, sign });
    });
    byId("own-lines").replaceChildren(...[...this.#lines.values()].map((line) => line.row));
  }

  #drawLines() {
    for (const [k, { label, flow, button, to, sign }] of this.#lines) {
      const [{ r, live, closed }, out] = [this.#run.status.lines[k], sign * this.#run.lineCurrent(k)];
      const action = closed ? "open" : "close";
      const amps = `${reading(Math.abs(out))} A ${out > -0.005 ? "out" : "in"}`;
      setText(label, `to ${to}, ${small(r, "Ω")}`);
      setText(flow, live ? amps : closed ? "unplugged" : "open", live ? "plain" : "warn");
      setText(button, sentence(action));
      setAttribute(button, "aria-label", `${sentence(action)} the line to ${to}`);
    }
  }
}
