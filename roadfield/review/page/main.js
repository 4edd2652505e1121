// Loading the run, and connecting the keys, buttons and filters to the review.

import { element, notify, showProblem } from "./dom.js";
import { Editor } from "./editor.js";
import { Finishing } from "./finishing.js";
import { arrows, connect } from "./keys.js";
import { Review } from "./review.js";
import { getJson } from "./server.js";

const form = element("filters");

function readFilters() {
  const values = new FormData(form);
  // In the address, they outlast a reload.
  history.replaceState(null, "", `#${new URLSearchParams(values)}`);
  return {
    ...Object.fromEntries(values),
    kinds: values.getAll("kind"),
    lowest: Number(values.get("lowest") || 0),
    highest: Number(values.get("highest") || 100),
  };
}

function restoreFilters() {
  const saved = new URLSearchParams(location.hash.slice(1));
  if (!saved.has("order")) return;
  for (const control of form.querySelectorAll("input, select")) {
    if (control.type === "checkbox") control.checked = saved.getAll(control.name).includes(control.value);
    else control.value = saved.get(control.name) ?? control.value;
  }
}

function describe(run) {
  document.title = `${run.name} · Roadfield review`;
  element("run-name").textContent = run.name;
  element("reviewer").textContent = run.reviewer;
  Object.assign(element("trust"), { textContent: `trust: ${run.trust}`, className: run.trust });
  if (run.notice) notify(run.notice);
  for (const warning of run.warnings) notify(`Trust is low. ${warning}`);
  // Format version 1 does not measure the effect on routing.
  form.querySelector("[value=routing]").disabled = run.changes.every((change) => change.detour_m === null);
  form.querySelector("[value=changed]").hidden = !run.changes.some((change) => change.ground_changed);
}

function connectFilters(review) {
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", () => review.filter(readFilters()));
  form.addEventListener("keydown", (event) => {
    if (event.key !== "Escape" && event.key !== "Enter") return;
    if (event.key === "Escape" && event.target === form.elements.text) {
      event.target.value = "";
      review.filter(readFilters());
    }
    // A menu's Enter chooses its entry first.
    if (event.target.matches("select")) setTimeout(() => event.target.blur());
    else event.target.blur();
  });
  // A menu that was worked with the mouse gives the keys back. One that is typed in keeps them.
  for (const menu of form.querySelectorAll("select")) {
    let isByMouse = false;
    menu.addEventListener("pointerdown", () => { isByMouse = true; });
    menu.addEventListener("keydown", () => { isByMouse = false; });
    menu.addEventListener("change", () => isByMouse && menu.blur());
  }
}

function askForNote(review) {
  const dialog = element("noting");
  const change = review.current;
  if (!review.canDecide) return;
  const { elements } = dialog.firstElementChild;
  elements.note.value = change.review_note ?? "";
  dialog.onsubmit = (event) => {
    event.preventDefault();
    dialog.close();
    review.decide({ accept: false, check_in_field: true, note: elements.note.value.trim() }, { change });
  };
  dialog.showModal();
}

function connectActions(review, editor, finishing) {
  const { map, queue } = review;
  connect([
    { keys: ["a"], button: "accept", run: () => review.decide({ accept: true }) },
    { keys: ["r"], button: "reject", run: () => review.decide({ accept: false }) },
    { keys: ["shift+a"], button: "accept-group", run: () => review.decideGroup(true) },
    { keys: ["shift+r"], button: "reject-group", run: () => review.decideGroup(false) },
    { keys: ["f"], button: "field", run: () => askForNote(review) },
    { keys: ["e"], button: "edit", run: () => review.canDecide && editor.open(review.current) },
    { keys: ["d"], button: "draw", run: () => editor.open(null) },
    { keys: ["w"], button: "finish", run: () => finishing.open() },
    { keys: ["u", "ctrl+z"], button: "undo", repeat: true, run: () => review.undo() },
    { keys: ["arrowdown", "arrowright", "j"], repeat: true, run: () => review.step(1) },
    { keys: ["arrowup", "arrowleft", "k"], repeat: true, run: () => review.step(-1) },
    { keys: ["n"], repeat: true, run: () => review.showNextOpen() },
    { keys: ["g"], run: () => review.current && map.goTo(queue.groupOf(review.current)) },
    { keys: ["/"], run: () => form.elements.text.focus() },
  ], () => !editor.isOpen);
  connect([
    { keys: ["h"], button: "hide", repeat: true, run: () => map.hideLines(!map.hidesLines) },
    { keys: ["p"], button: "probability", repeat: true, run: () => map.tiles.toggleProbability() },
    { keys: ["b"], button: "before", repeat: true, run: () => map.tiles.earlier?.flip() },
    { keys: ["shift+b"], button: "halve", run: () => map.tiles.earlier?.toggleSlider() },
    { keys: ["+", "="], run: () => map.zoomBy(1) },
    { keys: ["-"], run: () => map.zoomBy(-1) },
    { keys: ["c"], run: () => map.goTo([review.current]) },
    ...arrows("shift+", (x, y) => map.panBy(x, y)),
  ], () => true);
  for (const button of document.querySelectorAll("dialog .close")) {
    button.addEventListener("click", () => button.closest("dialog").close());
  }
  window.addEventListener("beforeunload", (event) => {
    if (review.decisions.isUnsaved || editor.isOpen) event.preventDefault();
  });
}

try {
  const run = await getJson("run");
  describe(run);
  restoreFilters();
  const review = new Review(run);
  review.filter(readFilters());
  review.map.loadTiles();
  connectFilters(review);
  connectActions(review, new Editor(review, run.classes), new Finishing(review, run));
  review.team.follow();
} catch (error) {
  showProblem(error);
}
