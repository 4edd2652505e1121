// Loading the run, and connecting the keys, buttons and filters to the review.

import { Review, element, showProblem } from "./review.js";
import { getJson } from "./server.js";
import * as words from "./words.js";

const form = element("filters");

function readFilters() {
  const values = new FormData(form);
  return {
    ...Object.fromEntries(values),
    kinds: values.getAll("kind"),
    lowest: Number(values.get("lowest") || 0),
    highest: Number(values.get("highest") || 100),
  };
}

function describe(run) {
  document.title = `${run.name} · Roadfield review`;
  element("run-name").textContent = run.name;
  element("trust").textContent = `trust: ${run.trust}`;
  for (const box of form.elements.kind) {
    const ofKind = run.changes.filter((change) => change.change === box.value);
    box.parentElement.querySelector("output").value = words.count(ofKind.length);
  }
  // Format version 1 does not measure the effect on routing.
  form.querySelector("[value=routing]").disabled = run.changes.every((change) => change.detour_m === null);
}

/** Flip a switch, and return whether it is now on. */
function toggle(id) {
  const pressed = element(id).getAttribute("aria-pressed") !== "true";
  element(id).setAttribute("aria-pressed", pressed);
  return pressed;
}

/** Each action's `keys` are values of KeyboardEvent.key, in lower case. Only those that `repeat` work when held down. */
function actionsOf(review) {
  const { map, queue } = review;
  return [
    { keys: ["a"], button: "accept", run: () => review.decide(true) },
    { keys: ["r"], button: "reject", run: () => review.decide(false) },
    { keys: ["shift+a"], button: "accept-group", run: () => review.decide(true, { wholeGroup: true }) },
    { keys: ["shift+r"], button: "reject-group", run: () => review.decide(false, { wholeGroup: true }) },
    { keys: ["u", "ctrl+z"], button: "undo", run: () => review.undo() },
    { keys: ["h"], button: "hide", run: () => map.hideLines(toggle("hide")) },
    { keys: ["p"], button: "probability", run: () => map.tiles.showProbability(toggle("probability")) },
    { keys: ["arrowdown", "arrowright", "j"], repeat: true, run: () => review.step(1) },
    { keys: ["arrowup", "arrowleft", "k"], repeat: true, run: () => review.step(-1) },
    { keys: ["n"], repeat: true, run: () => review.showNextOpen() },
    { keys: ["+", "="], run: () => map.zoomBy(1) },
    { keys: ["-"], run: () => map.zoomBy(-1) },
    { keys: ["c"], run: () => map.goTo([review.current]) },
    { keys: ["g"], run: () => review.current && map.goTo(queue.groupOf(review.current)) },
    { keys: ["/"], run: () => form.elements.text.focus() },
  ];
}

/** Caps Lock must not turn one decision into a whole group's, so the Shift key itself is asked. */
function nameOfKey(event) {
  const key = event.key.toLowerCase();
  if (event.altKey) return null;
  if (event.ctrlKey || event.metaKey) return `ctrl+${key}`;
  return event.shiftKey && /^[a-z]$/.test(key) ? `shift+${key}` : key;
}

function connect(review) {
  const actions = actionsOf(review);
  for (const action of actions.filter((each) => each.button)) {
    element(action.button).addEventListener("click", action.run);
  }
  document.addEventListener("keydown", (event) => {
    const isTyping = event.target.matches("input[type=search], input[type=number], select");
    if (isTyping) {
      if (event.key === "Escape" || (event.key === "Enter" && !event.target.matches("select"))) event.target.blur();
      return;
    }
    const action = actions.find((each) => each.keys.includes(nameOfKey(event)));
    if (!action) return;
    event.preventDefault();
    if (action.repeat || !event.repeat) action.run();
  });
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", (event) => {
    review.filter(readFilters());
    // Otherwise the next A or R would choose another entry of the menu.
    if (event.target.matches("select")) event.target.blur();
  });
  window.addEventListener("beforeunload", (event) => {
    if (review.unsaved) event.preventDefault();
  });
}

try {
  const run = await getJson("run");
  describe(run);
  const review = new Review(run);
  review.filter(readFilters());
  review.map.loadTiles();
  connect(review);
} catch (error) {
  showProblem(error);
}
