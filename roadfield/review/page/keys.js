// Keys and buttons. Each action has `keys`, which are values of KeyboardEvent.key in lower case, and may have a `button`.

import { element } from "./dom.js";

/** Caps Lock must not turn one decision into a whole group's, so the Shift key itself is asked. */
function nameOfKey(event) {
  const key = event.key.toLowerCase();
  // Some keyboards type a bracket with AltGr, which comes as Ctrl and Alt.
  if ("[]".includes(key)) return key;
  if (event.altKey) return null;
  if (event.ctrlKey || event.metaKey) return `ctrl+${key}`;
  return event.shiftKey && /^([a-z]|arrow.*)$/.test(key) ? `shift+${key}` : key;
}

/** Whether a key belongs to the control that has the focus. */
function isForTheControl(event) {
  if (event.target.closest("dialog")) return true;
  if (event.target.matches("button, a, input[type=checkbox]")) return ["Enter", " "].includes(event.key);
  return event.target.matches("input, select");
}

/** Connect actions, which work while `isActive()`. Only those that `repeat` do so when held down or clicked twice. */
export function connect(actions, isActive) {
  for (const action of actions.filter((each) => each.button)) {
    element(action.button).addEventListener("click", (event) => {
      event.preventDefault();
      // After a click, the keys are the page's again, and Enter does not press the button a second time.
      if (event.detail) event.currentTarget.blur();
      if (isActive() && (action.repeat || event.detail < 2)) action.run();
    });
  }
  document.addEventListener("keydown", (event) => {
    if (event.defaultPrevented || !isActive() || isForTheControl(event)) return;
    const action = actions.find((each) => each.keys.includes(nameOfKey(event)));
    if (!action) return;
    event.preventDefault();
    if (action.repeat || !event.repeat) action.run();
  });
}

/** An action for each arrow key, which is given the arrow's direction as x and y. */
export function arrows(prefix, run) {
  const directions = { left: [-1, 0], right: [1, 0], up: [0, -1], down: [0, 1] };
  return Object.entries(directions).map(([name, step]) => ({ keys: [`${prefix}arrow${name}`], repeat: true, run: () => run(...step) }));
}
