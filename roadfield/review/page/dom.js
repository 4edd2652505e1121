// Putting things on the page. All goes in as text, never as HTML.

const TOAST_MILLISECONDS = 2500;

export const element = (id) => document.getElementById(id);

export const make = (tag, properties, ...children) => {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
};

/** A name in its own direction of writing, which then cannot reorder what stands beside it. */
export const isolated = (text) => `\u2068${text}\u2069`;

let toastTimer;

export function toast(text) {
  Object.assign(element("toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => { element("toast").hidden = true; }, TOAST_MILLISECONDS);
}

const notices = new Map();

/** Show a notice until it is dismissed or withdrawn. A second with the same `key` replaces it. `actions` are by label. */
export function notify(text, { key = text, actions = {}, canBeDismissed = true } = {}) {
  const buttons = Object.entries(canBeDismissed ? { ...actions, Dismiss: () => withdraw(key) } : actions)
    .map(([label, onclick]) => make("button", { onclick }, label));
  notices.set(key, make("p", {}, make("span", {}, text), ...buttons));
  showNotices();
}

export function withdraw(key) {
  if (notices.delete(key)) showNotices();
}

export const showProblem = (error) => notify(error.message);

function showNotices() {
  element("notice").replaceChildren(...notices.values());
  element("notice").hidden = !notices.size;
}
