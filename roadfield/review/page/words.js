// What the page says about a change. All of it goes into the page as text, never as HTML.

import { isDecidable, isDecided } from "./queue.js";

const QUESTIONS = {
  added: "Add this road?",
  removed: "Remove this road?",
  moved: "Move this road here from the dashed line?",
  reclassed: "Is this path or building site now a road?",
  unverified: "This road could not be checked",
};

export const count = (number) => number.toLocaleString("en");

export function distance(metres) {
  if (metres === null) return "";
  return metres < 1000 ? `${Math.round(metres)} m` : `${(metres / 1000).toFixed(1)} km`;
}

export const percent = (share) => (share === null ? "" : `${Math.round(100 * share)}%`);

export const question = (change) => QUESTIONS[change.change];

export function state(change) {
  if (!isDecidable(change)) return "it stays in the map";
  if (isDecided(change)) return change.accept ? "✓ accepted" : "✕ rejected";
  return change.suggested ? "applied unless you reject it" : "applied only if you accept it";
}

export function facts(change) {
  return [
    isDecidable(change) && change.confidence !== null && `${percent(change.confidence)} confident`,
    change.length_m && `${distance(change.length_m)} long`,
    change.width_m && `${distance(change.width_m)} wide`,
    change.rf_class,
    change.detour_m >= 10 && `changes routes by ${distance(change.detour_m)}`,
    change.reason,
  ].filter(Boolean).join(" · ");
}

/** `strands` are the changes that only this one leads to. */
export function consequence(change, strands, isCutOff) {
  if (isCutOff) return "Cut off: its way to the old map is not accepted, so apply will leave it out.";
  if (!strands.length) return "";
  const roads = strands.length === 1 ? "1 other new road" : `${count(strands.length)} other new roads`;
  const length = distance(strands.reduce((sum, each) => sum + (each.length_m ?? 0), 0));
  return change.accept ? `Rejecting it cuts off ${roads} (${length}).` : `Without it, apply leaves out ${roads} (${length}).`;
}
