// The plant's journal, newest first. Consecutive similar entries share one row, so that a few
// stalls or fifty joins do not push the events out of sight.

import { byId, html, setText } from "./dom.js";
import { entryTone } from "./format.js";
import { clockText, dayAt } from "./sources.js";

const MOST_ROWS = 300;
const MOST_FOLDED = 60; // entries kept in one row; older entries are only counted

let top = null; // the newest row

/** Return the kind by which routine entries are folded together, or null for any other entry. */
const likeness = ({ kind, routine }) => (routine ? kind : null);

function addRow(entry) {
  const [when, text] = [html("span", { class: "when" }), html("div")];
  const body = html("div", {}, text);
  byId("log").prepend(html("li", { "data-tone": entryTone(entry), "data-topic": entry.topic ?? "" }, when, body));
  top = { when, text, body, kind: likeness(entry), folded: 0, summary: html("summary") };
}

function foldTop() {
  const { when, text, body, summary } = top;
  if (!top.folded++) body.append(html("details", {}, summary));
  setText(summary, `and ${top.folded} more like it`);
  summary.after(html("p", {}, `${when.textContent}: ${text.textContent}`));
  if (top.folded > MOST_FOLDED) summary.parentElement.lastElementChild.remove();
}

export function clearLog() {
  byId("log").replaceChildren();
  top = null;
}

/** `day` is the run's, or null. With a day, each entry also has its time of day. */
export function addToLog(entries, day) {
  for (const entry of entries) {
    if (top?.kind && top.kind === likeness(entry)) foldTop();
    else addRow(entry);
    const timeOfDay = day ? `${clockText(dayAt(day, entry.t))}\n` : "";
    setText(top.when, `${timeOfDay}${entry.t.toFixed(2)} s`);
    setText(top.text, entry.text);
  }
  const log = byId("log");
  while (log.childElementCount > MOST_ROWS) log.lastElementChild.remove();
}
