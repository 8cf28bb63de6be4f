// Numbers, states and colours as the page shows them.

import { PALETTE } from "./palette.js"; // the server generates this file from lab/output/palette.py

const CROWD = "#8ea3b8";

export const isCrowd = (count) => count > PALETTE.length;

/** Return a DGU's own colour. With more DGUs than colours, all but the chosen DGU are grey. */
export function colour(index, count, chosen) {
  if (!isCrowd(count)) return PALETTE[index];
  return chosen ? PALETTE[1] : CROWD;
}

export function fixed(value, decimals) {
  const text = Math.abs(value).toFixed(decimals);
  return value < 0 && Number(text) ? `−${text}` : text;
}

/** Return a value with at most four digits, so that it fits in a node at any grid voltage. */
export function reading(value, most = 2) {
  const size = Math.abs(value);
  return fixed(value, Math.min(most, size < 99.995 ? 2 : size < 999.95 ? 1 : 0));
}

export const rounded = (value, digits = 4) => String(Number(value.toPrecision(digits)));

export const milliseconds = (time) => rounded(time * 1e3, 3);

/** Return a limit of power as text. A limit is never rounded up. */
export const watts = (power) => `${fixed(Math.floor(power), 0)}\u00a0W`;

/** Return a loading's text and its tone (colour). An overload is rounded up, never to 100 %. */
export function loading(current, rating) {
  if (!rating) return ["–", "plain"];
  const exact = (100 * Math.abs(current)) / rating;
  const percent = exact > 100 ? Math.ceil(exact - 1e-4) : Math.round(exact);
  return [`${percent}\u00a0%`, percent > 100 ? "bad" : percent > 90 ? "warn" : "plain"];
}

export function gain(value) {
  const size = Math.abs(value);
  if (!size) return "0";
  const plain = size >= 1e3 && size < 1e6 ? value.toFixed(0) : value.toPrecision(4);
  return (size < 1e-3 ? value.toExponential(2) : plain).replace(/^-/, "−");
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const stateTone = (dgu) => ({ controlling: "good", holding: "warn" })[dgu.state] ?? "bad";

export const hasAgent = (dgu) => stateTone(dgu) !== "bad";

export function breaker(dgu) {
  return dgu.plugged ? "plugged" : dgu.breaker_waiting ? "waiting" : "unplugged";
}

/** Return the most important word about a DGU's state, and its tone (colour). */
export function headline(dgu) {
  if (dgu.state !== "controlling") return [dgu.state, stateTone(dgu)];
  if (dgu.sharing && dgu.plugged) return ["sharing", "warn"];
  if (!dgu.certified) return ["uncertified", "warn"];
  return [breaker(dgu), dgu.plugged ? "good" : "quiet"];
}

export function entryTone({ kind, do: action }) {
  if (action === "trip") return "bad";
  if (["denied", "refused", "leave", "warning", "hold", "waiting", "broker"].includes(kind)) return "warn";
  return kind === "event" ? "plain" : "quiet";
}
