// The plant's energy balance so far, written as an equation.

import { byId, setText, show } from "./dom.js";
import { rounded } from "./format.js";
import { hasPv, prefixed } from "./sources.js";

export function drawEnergy(run) {
  const energy = run.hasSources && run.status.energy;
  show(byId("energy"), energy);
  if (!energy) return;
  const terms = { ...energy, losses: energy.converter_losses + energy.line_losses };
  for (const term of byId("energy").querySelectorAll("[data-term]")) {
    setText(term.querySelector("dd"), prefixed(terms[term.dataset.term], "J", term.dataset.term === "residual" ? 3 : 4));
  }
  show(byId("energy").querySelector("[data-term=generated]"), energy.generated);
  show(byId("energy").querySelector("[data-term=curtailed]"), run.status.dgus.some(hasPv));
  const caveat = run.day && run.day.speed !== 1 ? ", not of the day" : "";
  setText(byId("energy-span"), `in ${rounded(run.status.t, 3)} s of plant time${caveat}`);
}
