// The queue as a scrolling list. Only the rows in sight exist, so its length costs nothing.

import { isDecided } from "./queue.js";
import * as words from "./words.js";

const ROW_HEIGHT = 30;
const ROWS_AROUND_CURRENT = 3;

function cell(className, text) {
  return Object.assign(document.createElement("span"), { className, textContent: text });
}

export class List {
  #box = document.getElementById("queue");
  #rows = document.getElementById("rows");
  #queue;
  #onPick;
  #current = null;
  /** Whether the last column is the effect on routing, in place of the confidence. */
  showsRouting = false;

  constructor(queue, onPick) {
    this.#queue = queue;
    this.#onPick = onPick;
    this.#box.addEventListener("scroll", () => this.#draw());
    new ResizeObserver(() => this.#draw()).observe(this.#box);
  }

  show(current) {
    this.#current = current;
    this.#rows.style.height = `${this.#queue.listed.length * ROW_HEIGHT}px`;
    const position = this.#queue.positionOf(current);
    if (position >= 0) {
      const earliest = (position + 1 + ROWS_AROUND_CURRENT) * ROW_HEIGHT - this.#box.clientHeight;
      const latest = (position - ROWS_AROUND_CURRENT) * ROW_HEIGHT;
      this.#box.scrollTop = Math.min(Math.max(this.#box.scrollTop, earliest), latest);
    }
    this.#draw();
  }

  #draw() {
    const first = Math.floor(this.#box.scrollTop / ROW_HEIGHT);
    const inSight = this.#queue.listed.slice(first, first + Math.ceil(this.#box.clientHeight / ROW_HEIGHT) + 1);
    this.#rows.replaceChildren(...inSight.map((change, offset) => this.#row(change, first + offset)));
  }

  #row(change, position) {
    const row = document.createElement("div");
    row.classList.add("row", change.change);
    row.classList.toggle("decided", isDecided(change));
    row.setAttribute("role", "option");
    row.setAttribute("aria-selected", change === this.#current);
    row.style.top = `${position * ROW_HEIGHT}px`;
    const undecidedMark = change.suggested || change.change === "unverified" ? "" : "?";
    const decidedMark = change.accept ? "✓" : "✕";
    row.append(
      cell("mark", isDecided(change) ? decidedMark : undecidedMark),
      cell("title", change.name ? `${change.change} · ${change.name}` : change.change),
      cell("length", words.distance(change.length_m)),
      cell("value", this.showsRouting ? words.distance(change.detour_m) : words.percent(change.confidence)),
    );
    row.addEventListener("click", () => this.#onPick(change));
    return row;
  }
}
