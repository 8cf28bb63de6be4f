// The run's headline figures, and whether the page is live.

import { byId, setText, show } from "./dom.js";
import { rounded, sentence } from "./format.js";
import { clockText, dayAt } from "./sources.js";

const LABELS = { server: "No server", broker: "No broker", plant: "No plant", paused: "Paused" };

export function drawConnection(run, { state, text }) {
  const [live, banner] = [state === "live", byId("banner")];
  const waiting = live && !run.status.running;
  const over = !live && run.over;
  document.body.classList.toggle("stale", !live);
  document.body.classList.toggle("over", over);
  document.body.classList.toggle("empty", !run.status);
  for (const button of document.querySelectorAll("[data-live]")) button.toggleAttribute("disabled", !live);

  if (live) setText(byId("link"), waiting ? "Starting" : "● Live", waiting ? "warn" : "good");
  else setText(byId("link"), over ? "Ended" : LABELS[state], over ? "quiet" : "bad");
  const kept = run.status ? ` The numbers are the last known, from t = ${run.t.toFixed(1)} s.` : "";
  if (waiting) setText(banner, "The run has not begun: the plant waits for its agents.");
  else if (over) setText(banner, `The run has ended.${kept}`);
  else setText(banner, live ? "" : `Not live. ${sentence(text)}.${kept} Trying again…`);
  banner.classList.toggle("calm", waiting || over || state === "paused");
  show(banner, waiting || (!live && state !== "paused"));
}

export function drawFigures(run) {
  const { status } = run;
  setText(byId("grid-name"), run.grid);
  const title = `${run.grid} · pnpgrid`;
  if (run.grid && document.title !== title) document.title = title;
  show(byId("add"), status?.can_start_agents);
  show(byId("day"), run.day);
  if (!status) {
    show(byId("balance"), false);
    for (const figure of document.querySelectorAll(".figures dd")) setText(figure, "–", "plain");
    return;
  }
  const pace = status.clock !== "realtime" ? status.clock : status.speed === 1 ? "" : `×${status.speed}`;
  const end = status.duration ? ` / ${rounded(status.duration, 6)}` : "";
  setText(byId("clock"), pace ? `Plant time, ${pace}` : "Plant time");
  setText(byId("time"), `${run.t.toFixed(status.speed < 1 ? 2 : 1)}${end} s`);
  if (run.day) {
    setText(byId("day-title"), run.day.speed === 1 ? "Time of day" : `Time of day, ×${rounded(run.day.speed, 6)}`);
    setText(byId("time-of-day"), clockText(dayAt(run.day, run.t)));
  }

  const [between, unknown] = [status.agent_to_agent_messages, status.unattributed_messages];
  const doubt = unknown ? ` (${unknown} unattributed)` : "";
  const stray = between - (status.peer_messages ?? 0); // only declared peers should exchange messages
  setText(byId("between"), `${between}${doubt}`, stray ? "bad" : unknown ? "warn" : between ? "plain" : "good");
  const error = status.sharing_error ?? null;
  show(byId("balance"), error !== null);
  const amiss = error > 0.01 && status.dgus.some((dgu) => dgu.sharing);
  setText(byId("spread"), `${(Math.ceil(1000 * error) / 10).toFixed(1)} %`, amiss ? "warn" : "plain");
  const [certified, all] = [status.dgus.filter((dgu) => dgu.certified).length, status.dgus.length];
  setText(byId("certified"), `${certified} of ${all}`, certified === all ? "good" : "warn");
  const late = status.late_fraction;
  setText(byId("late"), `${(100 * late).toFixed(2)} %`, late < 0.02 ? "plain" : "warn");
  setText(byId("overruns"), String(status.overruns), "plain");
}
