// The plant's journal, newest first.

import { byId, html } from "./dom.js";
import { entryTone } from "./format.js";

const MOST_ENTRIES = 500;

export function clearLog() {
  byId("log").replaceChildren();
}

export function addToLog(entries) {
  const log = byId("log");
  for (const entry of entries) {
    const when = html("span", { class: "when" }, `${entry.t.toFixed(2)} s`);
    log.prepend(html("li", { "data-tone": entryTone(entry) }, when, html("span", {}, entry.text)));
  }
  while (log.childElementCount > MOST_ENTRIES) log.lastElementChild.remove();
}
