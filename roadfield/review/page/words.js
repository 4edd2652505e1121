// What the page says about a change.

import { isolated } from "./dom.js";
import { isDecidable, isDecided, isLeftOut } from "./queue.js";

const QUESTIONS = {
  added: "Add this road?",
  removed: "Remove this road?",
  moved: "Move this road here from the dashed line?",
  reclassed: "Is this path or building site now a road?",
  rebuilt: "Replace the dashed line with this?",
  unverified: "This road could not be checked",
};

export const count = (number) => number.toLocaleString("en");

export function distance(metres) {
  if (metres === null) return "";
  return metres < 1000 ? `${Math.round(metres)} m` : `${(metres / 1000).toFixed(1)} km`;
}

export const percent = (share) => (share === null ? "" : `${Math.round(100 * share)}%`);

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const question = (change) => QUESTIONS[change.change] ?? "This change is of no known kind";

/** What a road is known by, if it has no name. */
export function label(change) {
  const known = [change.old.ref ?? change.old.REF, change.old_class ?? change.rf_class, change.feature && `#${change.feature}`];
  return change.name ?? known.filter(Boolean).join(" ");
}

export const title = (change) => [`the ${change.change} road`, label(change) && isolated(label(change)), change.id && `(${change.id})`].filter(Boolean).join(" ");

export const who = (change) => isolated(change.reviewed_by ?? "Someone");

export function verdict(change) {
  if (!isDecided(change)) return "undecided";
  return change.accept ? "accepted" : change.check_in_field ? "to be checked in the field" : "rejected";
}

export const deciding = ({ accept, check_in_field, fix }) => (check_in_field ? "The field check of" : fix ? "Fixing" : accept ? "Accepting" : "Rejecting");

export const decided = ({ accept, check_in_field, fix }) => (check_in_field ? "⚑ For the field:" : fix ? "✓ Fixed" : accept ? "✓ Accepted" : "✕ Rejected");

export const hidden = (number) => (number ? `, ${count(number)} hidden` : "");

export function hint(matches) {
  const kinds = [...new Set(matches.map((change) => change.change))].join(" and ");
  return matches.length ? `It also finds ${count(matches.length)} among the ${kinds}, which are not shown.` : "";
}

export function mark(change) {
  if (isLeftOut(change)) return "!";
  if (isDecided(change)) return change.accept ? "✓" : change.check_in_field ? "⚑" : "✕";
  return change.suggested || !isDecidable(change) ? "" : "?";
}

/** `colleague` is whoever else has it open. */
export function state(change, colleague) {
  if (!isDecidable(change)) return "it stays in the map";
  const by = change.reviewed_by ? ` by ${who(change)}` : "";
  const also = colleague ? ` · ${isolated(colleague)} is here too` : "";
  if (isLeftOut(change)) return `${isDecided(change) ? `accepted${by}` : "ticked"}, but left out${also}`;
  if (isDecided(change)) return `${mark(change)} ${verdict(change)}${change.check_in_field && by ? "," : ""}${by}${also}`;
  return (change.suggested ? "applied unless you reject it" : "applied only if you accept it") + also;
}

export function facts(change) {
  return [
    isDecidable(change) && change.confidence !== null && `${percent(change.confidence)} confident`,
    change.form,
    change.length_m && `${distance(change.length_m)} long`,
    change.width_m && `${distance(change.width_m)} wide`,
    change.rf_class && isolated(change.rf_class),
    change.crossing && `crossing: ${change.crossing}${change.check_crossing ? " (check this)" : ""}`,
    change.detour_m >= 10 && `changes routes by ${distance(change.detour_m)}`,
    change.id,
  ].filter(Boolean).join(" · ");
}

export function evidence({ reason, review_note }) {
  return [reason && `${reason[0].toUpperCase()}${reason.slice(1)}.`, review_note && `Note: ${isolated(review_note)}`].filter(Boolean).join(" ");
}

export function attributes({ old }) {
  const pairs = Object.entries(old).map(([name, value]) => `${isolated(name)}: ${isolated(value)}`);
  return pairs.length ? `On the map: ${pairs.join(" · ")}` : "";
}

/** `strands` are the changes that are made only with this one. */
export function consequence(change, { strands, leftOut }) {
  if (leftOut) return `${change.accept ? "As things stand," : "Even if it is accepted,"} apply will leave it out: ${leftOut}.`;
  const roads = strands.filter((each) => each.change !== "removed");
  const length = distance(roads.reduce((sum, each) => sum + (each.length_m ?? 0), 0));
  const lost = `${counted(roads.length, "other new road")} (${length})`;
  return [
    roads.length && (change.accept ? `Rejecting it cuts off ${lost}.` : `Without it, apply leaves out ${lost}.`),
    roads.length < strands.length && `Without it, apply keeps ${counted(strands.length - roads.length, "road")} that would be removed.`,
  ].filter(Boolean).join(" ");
}

export function trial({ left_out, joined }) {
  if (left_out) return `As it is, apply will leave it out: ${left_out}.`;
  if (!joined) return "Apply will make it as it is.";
  return ["Neither end joins a road.", "One end joins a road, at the green ring.", "Both ends join a road."][joined[0] + joined[1]];
}

export function outcome({ made, unseen, left_out }) {
  const kinds = Object.entries(made).map(([kind, number]) => `${count(number)} ${kind}`).join(", ");
  const total = Object.values(made).reduce((sum, number) => sum + number, 0);
  const leftOut = Object.keys(left_out).length;
  return [
    total ? `It makes ${counted(total, "change")}: ${kinds}.` : "It changes nothing.",
    unseen && `Nobody has reviewed ${count(unseen)} of them.`,
    leftOut && `It leaves out ${counted(leftOut, "ticked change")}:`,
  ].filter(Boolean).join(" ");
}
