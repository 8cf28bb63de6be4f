// What the scopes show of power and of the state of charge. Both come with the status, twice a second.

import { colour } from "./format.js";
import { hasBattery, hasPv } from "./sources.js";

const KILO_FROM = 2000; // W

/** Return a series for each DGU that `has` the quantity. The chosen DGU's series lies on top. */
function seriesOf(run, key, has, details) {
  const dgus = run.status?.dgus ?? [];
  const all = dgus.map((dgu, index) => {
    const chosen = dgu.id === run.chosen;
    return { key, index, colour: colour(index, dgus.length, chosen), width: chosen ? 2.6 : 1.6, ...details };
  });
  return all.filter(({ index }) => has(dgus[index])).sort((a, b) => a.width - b.width);
}

/** Return each DGU's power, with PV's available power as a dashed line, and the unit of both. */
export function powerView(run, readings) {
  let [low, high] = [0, 1];
  for (const { power, available } of readings) {
    for (const value of [...power, ...available].filter(Number.isFinite)) {
      [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  const [unit, scale] = Math.max(high, -low) < KILO_FROM ? ["W", 1] : ["kW", 1e-3];
  const available = seriesOf(run, "available", hasPv, { scale, width: 1.2, dashed: true });
  const series = [...available, ...seriesOf(run, "power", () => true, { scale })];
  return { series, extent: [low * scale, high * scale], unit };
}

export function chargeView(run) {
  return { series: seriesOf(run, "soc", hasBattery, { scale: 100 }), extent: [0, 100] };
}
