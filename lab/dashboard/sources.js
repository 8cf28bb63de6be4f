// Words for a DGU's power, its source and its limit, and for the time of day.

import { fixed } from "./format.js";

const PREFIXES = [[1e6, "M"], [1e3, "k"], [1, ""]];
const LEAST_POWER = 0.5; // W: less is shown as none

// For each `limit` of the status: what it means, and whether an operator should look at it.
// A source that is at its own limit works as it should.
const LIMITS = {
  "current limit": ["Its current is at its limit, so it cannot hold its voltage.", "warn"],
  empty: ["Its battery is empty, so it gives no more.", "warn"],
  full: ["Its battery is full, so it takes no more.", "plain"],
  "full power": ["Its PV gives all the power that it has. Other DGUs hold the voltage.", "plain"],
  idle: ["It carries no current, as it has none to give or may not take any.", "plain"],
};

export const limitMeaning = (dgu) => LIMITS[dgu.limit]?.[0] ?? "";
export const limitTone = (dgu) => LIMITS[dgu.limit]?.[1] ?? "plain";

export const hasBattery = (dgu) => typeof dgu.soc === "number";
export const hasPv = (dgu) => typeof dgu.available_power === "number";
export const hasSourceOrLimit = (dgu) => hasBattery(dgu) || hasPv(dgu) || !!dgu.i_limit || dgu.converter === "boost";

/** Return a value with `digits` significant digits, and with k or M before its unit. */
export function prefixed(value, unit, digits = 3) {
  const size = Number(Math.abs(value).toPrecision(digits));
  const [scale, prefix] = PREFIXES.find(([least]) => size >= least) ?? PREFIXES.at(-1);
  const whole = String(Math.floor(size / scale)).length;
  return `${fixed(value / scale, Math.max(0, digits - whole))}\u00a0${prefix}${unit}`;
}

export const powerText = (power) => (Math.abs(power) < 100 ? `${fixed(power, 0)}\u00a0W` : prefixed(power, "W"));

/** Return a power towards the grid as "gives 1.20 kW" or "takes 300 W". */
export function flowText(power) {
  if (Math.abs(power) < LEAST_POWER) return powerText(0);
  return `${power > 0 ? "gives" : "takes"} ${powerText(Math.abs(power))}`;
}

export const chargeText = (dgu) => `${Math.round(100 * dgu.soc)}\u00a0%`;

/** Return whether a DGU's PV gives less than it could, because the grid needs no more. */
export const isCurtailing = (dgu) => hasPv(dgu) && dgu.available_power > 0 && !dgu.limit;

/** Return the kind of a DGU's source, with its charge or its available power. */
export function sourceText(dgu) {
  if (hasBattery(dgu)) return `battery, ${chargeText(dgu)}`;
  return hasPv(dgu) ? `PV, ${powerText(dgu.available_power)} available` : `fixed, ${dgu.vdc}\u00a0V`;
}

// The powers below are those of the last status, as the DGUs' powers are, so that they add up.

/** Return the power at the middle of each line, from its first end to its second. */
export function linePowers(run) {
  const voltage = (id) => run.nodes[run.indexOf(id)].V;
  return run.status.lines.map(({ between: [first, second], I }) => (I * (voltage(first) + voltage(second))) / 2);
}

/** Return the power that each node gives, as text. A bus without a load has none. */
export function nodeFlows(run) {
  const currents = run.nodes.map(() => 0); // into the node's lines
  for (const { between: [first, second], I } of run.status.lines) {
    currents[run.indexOf(first)] += I;
    currents[run.indexOf(second)] -= I;
  }
  return run.nodes.map(({ power, load, V }, j) => {
    if (run.isDgu(j)) return flowText(power);
    return load.r || load.i || load.p ? flowText(V * currents[j]) : "";
  });
}

/** Return the seconds since the first midnight at the plant's time `t`. */
export const dayAt = (day, t) => day.start + day.speed * t;

/** Return seconds since the first midnight as a time of day, such as 14:05. */
export function clockText(seconds) {
  const minutes = Math.floor(seconds / 60 + 1e-6);
  return [Math.floor(minutes / 60) % 24, minutes % 60].map((part) => String(part).padStart(2, "0")).join(":");
}
