// Lines while they are edited, with undo. Points are [x, y] in pixels of the working grid. Nothing here touches the page.

const isSame = (first, second) => first[0] === second[0] && first[1] === second[1];
const lengthOf = (line) => line.slice(1).reduce((sum, [x, y], before) => sum + Math.hypot(x - line[before][0], y - line[before][1]), 0);

export const between = (first, second) => [(first[0] + second[0]) / 2, (first[1] + second[1]) / 2];

export class Sketch {
  #earlier = [];

  /** `flatLines` each have x, y, x, y and so on. `looseEnds` is the field loose_ends. */
  constructor(flatLines, looseEnds) {
    this.lines = flatLines.map((flat) => Array.from({ length: flat.length / 2 }, (_, index) => flat.slice(2 * index, 2 * index + 2)));
    /** Whether its start and its end join nothing, however near. */
    this.loose = ["start", "end"].map((side) => [side, "both"].includes(looseEnds));
    /** The chosen vertex. */
    this.line = 0;
    this.vertex = this.points.length ? 0 : -1;
  }

  get points() {
    return this.lines[this.line];
  }

  get point() {
    return this.points[this.vertex];
  }

  get isLine() {
    return this.lines.every((line) => line.some((point) => !isSame(point, line[0])));
  }

  /** 0 at the start of a single line, 1 at its end, and else null. */
  get end() {
    if (this.lines.length > 1) return null;
    return this.vertex === this.points.length - 1 ? 1 : this.vertex === 0 ? 0 : null;
  }

  /** What the server takes. */
  get fix() {
    const [start, end] = this.loose;
    return { lines: this.lines.map((line) => line.flat()), loose_ends: start && end ? "both" : start ? "start" : end ? "end" : null };
  }

  /** Remember the present state, before a step that changes it. */
  mark() {
    this.#earlier.push(structuredClone({ lines: this.lines, loose: this.loose, line: this.line, vertex: this.vertex }));
  }

  undo() {
    Object.assign(this, this.#earlier.pop());
  }

  choose(by) {
    const all = this.lines.flatMap((points, line) => points.map((_, vertex) => ({ line, vertex })));
    const now = all.findIndex(({ line, vertex }) => line === this.line && vertex === this.vertex);
    Object.assign(this, all[(now + by + all.length) % all.length]);
  }

  /** The lines of a quarter or a roundabout stay joined. */
  moveTo(target) {
    const from = this.point;
    this.lines = this.lines.map((line) => line.map((point) => (isSame(point, from) ? target : point)));
  }

  /** Add a vertex after the chosen one, and choose it. */
  insert(point) {
    this.vertex = Math.min(this.vertex + 1, this.points.length);
    this.points.splice(this.vertex, 0, point);
  }

  /** Carry the chosen end on to a point. */
  extend(point) {
    if (this.end === 0) this.points.unshift(point);
    else this.insert(point);
  }

  remove() {
    if (this.points.length <= 2) return;
    this.points.splice(this.vertex, 1);
    this.vertex = Math.min(this.vertex, this.points.length - 1);
  }

  /** Cut the line at the chosen vertex, and keep the longer part. */
  trim() {
    const [before, after] = [this.points.slice(0, this.vertex + 1), this.points.slice(this.vertex)];
    const keepsStart = lengthOf(before) >= lengthOf(after);
    this.lines[this.line] = keepsStart ? before : after;
    this.vertex = keepsStart ? this.vertex : 0;
  }
}
