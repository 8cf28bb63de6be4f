// A row for each DGU: its state, readings, command age, certificate and gains.

import { byId, html, rove, setAttribute, setText } from "./dom.js";
import { breaker, colour, gain, loading, milliseconds, reading, stateTone, watts } from "./format.js";
import { flowText, limitMeaning, limitTone, sourceText } from "./sources.js";

const TEXTS = ["state", "breaker", "V", "vref", "I", "loading", "power", "source", "limit", "limited", "age", "certificate", "margin", "k1", "k2", "k3"];
const NUMBERS = ["V", "vref", "I", "loading", "power", "limited", "margin", "k1", "k2", "k3"];
const STEPS = { ArrowUp: -1, ArrowDown: 1 };

function ageText(age, limit) {
  return `${age < 1 ? milliseconds(age) : `${age.toFixed(1)} s`} / ${milliseconds(limit)} ms`;
}

export class DguTable {
  #run = null;
  #rows = [];
  #chosen = -1;

  constructor(choose) {
    this.choose = choose;
  }

  draw(run) {
    if (run !== this.#run) byId("rows").replaceChildren(...(this.#rows = []));
    this.#run = run;
    const dgus = run.status?.dgus ?? [];
    for (const dgu of dgus.slice(this.#rows.length)) this.#add(dgu.id); // DGUs are never removed
    byId("rows").parentElement.classList.toggle("rated", dgus.some((dgu) => dgu.rating));
    byId("rows").parentElement.classList.toggle("margins", dgus.some((dgu) => typeof dgu.power_margin === "number"));
    const chosen = run.isDgu(run.indexOf(run.chosen)) ? run.indexOf(run.chosen) : -1;
    dgus.forEach((dgu, j) => this.#fill(this.#rows[j], dgu, j, j === chosen));
    rove(this.#rows.map((row) => row.button), chosen);
    if (chosen !== this.#chosen && chosen >= 0) this.#reveal(this.#rows[chosen].row);
    this.#chosen = chosen;
  }

  #add(id) {
    const j = this.#rows.length;
    const button = html("button", { title: id }, id);
    const cells = Object.fromEntries(
      TEXTS.map((name) => [name, html("td", { class: NUMBERS.includes(name) ? `${name} number` : name })]),
    );
    const [gauge, age] = [html("i", { class: "gauge" }), html("span")];
    cells.age.append(gauge, age);
    const row = html("tr", {}, html("th", { scope: "row" }, button), ...Object.values(cells));
    row.onclick = () => this.choose(id);
    button.onkeydown = (event) => {
      const next = this.#rows[j + STEPS[event.key]]?.button;
      if (!next) return;
      event.preventDefault();
      next.click();
      next.focus();
    };
    this.#rows.push({ row, button, cells, gauge, age });
    byId("rows").append(row);
  }

  #fill({ row, button, cells, gauge, age: ageLabel }, dgu, j, chosen) {
    const run = this.#run;
    row.classList.toggle("chosen", chosen);
    button.style.setProperty("--colour", colour(j, this.#rows.length, chosen));
    setText(cells.state, dgu.state, stateTone(dgu));
    setText(cells.breaker, breaker(dgu), dgu.plugged ? "plain" : "warn");
    setText(cells.V, `${reading(run.voltage(j))} V`);
    setText(cells.vref, `${reading(dgu.vref)} V`);
    setText(cells.I, `${reading(run.current(j))} A`);
    setText(cells.loading, ...loading(run.current(j), dgu.rating));
    setText(cells.power, flowText(dgu.power ?? 0));
    setText(cells.source, sourceText(dgu));
    setText(cells.limit, dgu.limit ?? "no", dgu.limit ? limitTone(dgu) : "quiet");
    setAttribute(cells.limit, "title", limitMeaning(dgu));
    setText(cells.limited, `${(dgu.limited_time ?? 0).toFixed(1)} s`);

    const share = dgu.max_age ? run.age(j) / dgu.max_age : 0;
    setText(ageLabel, dgu.max_age ? ageText(run.age(j), dgu.max_age) : "–");
    setAttribute(cells.age, "data-tone", share > 0.8 ? "warn" : "plain");
    gauge.style.setProperty("--share", `${Math.round(100 * Math.min(1, share))}%`);

    const test = `${dgu.covered_by ?? dgu.tests.join(", ")}${dgu.proved === false ? ", by evidence" : ""}`;
    const certificate = dgu.certified ? `✓ ${test}` : "✗ no";
    setText(cells.certificate, certificate, dgu.certified ? "good" : "warn");
    setAttribute(cells.certificate, "title", dgu.reason);
    const margin = dgu.power_margin ?? null;
    setText(cells.margin, margin === null ? "–" : watts(margin), margin !== null && margin < 0 ? "warn" : "plain");
    [cells.k1, cells.k2, cells.k3].forEach((cell, i) => setText(cell, dgu.gains ? gain(dgu.gains[i]) : "–"));
  }

  /** Scroll the table, but never the page. */
  #reveal(row) {
    const frame = row.closest(".scroll");
    const [top, height] = [row.offsetTop, row.offsetHeight];
    const lowest = top + height - frame.clientHeight;
    frame.scrollTop = Math.max(lowest, Math.min(frame.scrollTop, top - 1.3 * height));
  }
}
