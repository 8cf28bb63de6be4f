// Sending what the user asks for, as it was typed, and showing the answer.

import { byId, html, setText } from "./dom.js";
import { sentence } from "./format.js";

const GOOD_NEWS = 4000; // ms for which a success is shown; a failure stays until the next request
const SLOW = 600; // ms after which the wait is shown

function notify(text, tone) {
  const close = html("button", { "aria-label": "Dismiss" }, "✕");
  const notice = html("div", { class: "notice", "data-tone": tone }, html("p", {}, text), close);
  close.onclick = () => notice.remove();
  byId("notices").append(notice);
  return notice;
}

async function post(fields) {
  try {
    const response = await fetch("request", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(fields),
    });
    if (response.headers.get("Content-Type")?.includes("json")) return await response.json();
    return { outcome: "failed", text: await response.text() };
  } catch {
    const text = "the dashboard's server did not answer, so the request may not have been carried out";
    return { outcome: "failed", text };
  }
}

/** Send a request, and resolve to whether it was done. A failure is shown in `problem` or a notice. */
export async function request(fields, problem) {
  for (const old of byId("notices").querySelectorAll(".notice:not([data-tone=quiet])")) old.remove();
  let waiting;
  const cause = fields.do === "plug" ? "the breaker, which closes near the reference" : "the plant";
  const timer = setTimeout(() => (waiting = notify(`Waiting for ${cause}…`, "quiet")), SLOW);
  const { outcome, text, warnings = [] } = await post(fields);
  clearTimeout(timer);
  waiting?.remove();
  if (outcome !== "done" && problem) setText(problem, sentence(text));
  else if (outcome !== "done") notify(sentence(text), "bad");
  else if (warnings.length) notify([sentence(text), ...warnings].join("\nWarning: "), "warn");
  else {
    const notice = notify(sentence(text), "good");
    setTimeout(() => notice.remove(), GOOD_NEWS);
  }
  return outcome === "done";
}

/** Return the values of the inputs within `part`, by their names. */
export function typed(part) {
  const inputs = [...part.querySelectorAll("[name]")];
  return Object.fromEntries(inputs.map((input) => [input.name, input.value]));
}

export function onSubmit(form, act) {
  form.autocomplete = "off";
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}
