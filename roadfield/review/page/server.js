// Talking to the server. Every URL lies under the token, as this script's own does.

export const BASE = new URL("..", import.meta.url).href;

async function request(path, options = {}) {
  let response;
  try {
    response = await fetch(BASE + path, options);
  } catch {
    throw new Error("The server does not answer. Start roadfield review again, and open the address that it prints.");
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export async function getJson(path) {
  return (await request(path)).json();
}

let lastWrite = Promise.resolve();

/** Store decisions, after those that were sent before them. Resolves when they are on the disk. */
export function store(decisions) {
  const options = {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(decisions),
    priority: "high",
  };
  const write = lastWrite.then(() => request("decisions", options));
  lastWrite = write.catch(() => {});
  return write;
}

/** What rejecting a change would cut off, given every decision made so far. */
export async function consequencesOf(change) {
  await lastWrite;
  return getJson(`consequences/${change.fid}`);
}

let wanted = [];
let prefetching = false;

/** Load these paths into the browser's cache, in place of any still waiting. One at a time, to leave the server free. */
export async function prefetch(paths) {
  wanted = [...paths];
  if (prefetching) return;
  prefetching = true;
  while (wanted.length) {
    // A tile that fails here is reported when it is shown.
    await request(wanted.shift(), { priority: "low" }).then((response) => response.blob(), () => {});
  }
  prefetching = false;
}
