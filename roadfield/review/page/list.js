// The queue as a scrolling list. Only the rows in sight exist, so its length costs nothing.

import { make } from "./dom.js";
import { isDecidable, isDecided, isLeftOut } from "./queue.js";
import * as words from "./words.js";

const ROW_HEIGHT = 42;
const ROWS_AROUND_CURRENT = 3;

const cell = (className, text) => make("bdi", { className }, text);

export class List {
  #box = document.getElementById("queue");
  #rows = document.getElementById("rows");
  #queue;
  #onPick;
  #current = null;
  #position = -1;
  /** Whether the last column is the effect on routing, in place of the confidence. */
  showsRouting = false;

  constructor(queue, onPick) {
    this.#queue = queue;
    this.#onPick = onPick;
    this.#box.addEventListener("scroll", () => this.#draw());
    new ResizeObserver(() => this.#draw()).observe(this.#box);
  }

  /** It scrolls only for another change, so that a colleague's decision does not take the list from under the hand. */
  show(current) {
    const position = this.#queue.positionOf(current);
    const hasMoved = current !== this.#current || position !== this.#position;
    this.#current = current;
    this.#position = position;
    this.#rows.style.height = `${this.#queue.listed.length * ROW_HEIGHT}px`;
    if (position >= 0 && hasMoved) {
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
    row.classList.toggle("left-out", isLeftOut(change));
    row.append(
      cell("mark", words.mark(change)),
      cell("title", words.label(change) || "no name"),
      cell("value", this.showsRouting ? words.distance(change.detour_m) : isDecidable(change) ? words.percent(change.confidence) : ""),
      cell("kind", change.change),
      cell("length", words.distance(change.length_m)),
    );
    row.addEventListener("click", () => this.#onPick(change));
    return row;
  }
}
