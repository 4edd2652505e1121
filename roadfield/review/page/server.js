// Talking to the server. Every URL lies under the token, as this script's own does.

export const BASE = new URL("..", import.meta.url).href;

export async function request(path, options = {}) {
  let response;
  try {
    response = await fetch(BASE + path, options);
  } catch {
    throw new Error("The server does not answer. Start the review again, and open the address that it prints.");
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export async function getJson(path, query) {
  return (await request(query ? `${path}?${new URLSearchParams(query)}` : path)).json();
}

export async function postJson(path, body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, priority: "high" };
  return (await request(path, { ...options, body: JSON.stringify(body) })).json();
}

/** Return a function that runs `task`, but never twice at once: calls that come meanwhile make one more run. */
export function oneAtATime(task) {
  let isRunning = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    try {
      while (isWanted) {
        isWanted = false;
        await task();
      }
    } finally {
      isRunning = false;
    }
  };
}

let wanted = [];

const loadWanted = oneAtATime(async () => {
  // A tile that fails here is reported when it is shown.
  while (wanted.length) await request(wanted.shift(), { priority: "low" }).then((response) => response.blob(), () => {});
});

/** Load these paths into the browser's cache, in place of any still waiting. One at a time, to leave the server free. */
export function prefetch(paths) {
  wanted = [...paths];
  loadWanted();
}
