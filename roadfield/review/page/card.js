// The card of the current change, and the progress of the whole review.

import { element } from "./dom.js";
import { isOpen } from "./queue.js";
import * as words from "./words.js";

export function showProgress({ queue, decisions }) {
  const { total, accepted, rejected, field, leftOut, byKind } = queue.progress();
  const decided = accepted + rejected + field;
  element("bar-accepted").style.width = `${100 * accepted / (total || 1)}%`;
  element("bar-rejected").style.width = `${100 * (rejected + field) / (total || 1)}%`;
  element("progress").textContent = [
    `${words.count(decided)} of ${words.count(total)} reviewed`,
    `${words.count(rejected)} rejected`,
    field && `${words.count(field)} for the field`,
    leftOut && `${words.count(leftOut)} left out`,
  ].filter(Boolean).join(" · ");
  element("saving").textContent = decisions.status;
  element("finished").hidden = total === 0 || decided < total;
  element("finished").textContent = leftOut ? `All reviewed, but apply will leave out ${words.counted(leftOut, "accepted change")}.` : "All reviewed.";
  for (const box of element("filters").elements.kind) {
    box.parentElement.querySelector("output").value = words.count(byKind[box.value] ?? 0);
  }
}

/** `consequences` are null until the server has told them. */
export function showCard({ current: change, queue, decisions, team, canDecide }, consequences) {
  const nothing = queue.listed.length ? "Nothing is left to review here" : "No change matches the filters";
  element("card").className = change?.change ?? "";
  element("card").dataset.id = change?.id ?? "";
  element("question").textContent = change ? words.question(change) : queue.changes.length ? nothing : "This run changed nothing";
  element("state").textContent = change ? words.state(change, team.others.get(change.group)) : "";
  element("name").textContent = change?.name ?? "";
  element("facts").textContent = change ? words.facts(change) : "";
  element("evidence").textContent = change ? words.evidence(change) : "";
  element("attributes").textContent = change ? words.attributes(change) : "";
  element("consequence").textContent = change && consequences ? words.consequence(change, consequences) : "";

  const open = canDecide ? queue.groupOf(change).filter(isOpen) : [];
  const isGroup = open.some((each) => each !== change);
  for (const name of ["accept", "reject", "field", "edit"]) element(name).disabled = !canDecide;
  for (const name of ["accept-group", "reject-group"]) {
    element(name).disabled = !isGroup;
    element(name).querySelector("output").value =
      isGroup ? `All ${words.count(open.length)}${words.hidden(queue.countUnlisted(open))}` : "Group";
  }
  element("undo").disabled = !decisions.canUndo;
}
