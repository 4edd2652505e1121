// Fixing a change, or drawing a road that was missed. The server says where apply will put the ends.

import { element, make } from "./dom.js";
import { arrows, connect } from "./keys.js";
import { oneAtATime, postJson } from "./server.js";
import { Sketch, between } from "./sketch.js";
import * as words from "./words.js";

const FIELDS = ["name", "rf_class", "crossing"];
const SCREEN_PIXELS_PER_KEY = 4;
const HANDLE_PIXELS = 22;

const onMap = ([x, y]) => [y, x];
const fromMap = ({ lat, lng }) => [lng, lat];

export class Editor {
  #review;
  #map;
  #form = element("editor");
  #layer = L.layerGroup();
  #line = L.polyline([], { color: "#fff", weight: 2.5, interactive: false });
  #change = null;
  #version;
  #sketch = null;
  /** Which of its two ends apply will join to a road, once that is known. */
  #joined = null;
  #reaching = null;
  #isDragging = false;

  constructor(review, classes) {
    this.#review = review;
    this.#map = review.map.leaflet;
    this.#layer.addTo(this.#map);
    element("classes").append(...classes.map((value) => make("option", { value })));
    this.#map.on("click", ({ latlng }) => this.isOpen && this.#sketch.end !== null && this.#edit((sketch) => sketch.extend(fromMap(latlng))));
    this.#map.on("moveend", () => this.isOpen && !this.#isDragging && this.#draw());
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#save();
    });
    this.#form.addEventListener("keydown", (event) => event.key === "Escape" && event.target.blur());
    this.#form.elements.crossing.addEventListener("change", this.#try);
    connect([
      { keys: ["]"], repeat: true, run: () => this.#choose(1) },
      { keys: ["["], repeat: true, run: () => this.#choose(-1) },
      ...arrows("", (x, y) => this.#nudge(x, y)),
      { keys: ["i", "insert"], button: "insert", repeat: true, run: () => this.#edit((sketch) => this.#insert(sketch)) },
      { keys: ["x", "delete", "backspace"], button: "delete", run: () => this.#edit((sketch) => sketch.remove()) },
      { keys: ["t"], button: "trim", run: () => this.#edit((sketch) => sketch.trim()) },
      { keys: ["s"], button: "snap", run: () => this.#toggleSnap() },
      { keys: ["u", "ctrl+z"], button: "step-back", repeat: true, run: () => this.#undo() },
      { keys: ["escape"], button: "cancel", run: () => this.#close() },
      { keys: ["enter"], run: () => this.#save() },
    ], () => this.isOpen);
  }

  get isOpen() {
    return this.#sketch !== null;
  }

  /** `change` is null for a new road. */
  open(change) {
    this.#change = change;
    this.#version = change?.version;
    this.#sketch = new Sketch(change?.lines.length ? change.lines : [[]], change?.loose_ends);
    this.#joined = null;
    const kind = change?.change ?? "added";
    for (const name of FIELDS) {
      const applies = name === "crossing" ? kind === "added" : kind !== "removed" && (name === "name" || kind !== "moved");
      Object.assign(this.#form.elements[name], { value: change?.[name] ?? "", disabled: !applies });
    }
    this.#showForm(true);
    element("trial").textContent = change ? "" : "Click along the road, or press I to start in the middle of the map.";
    this.#draw();
    this.#try();
  }

  #close() {
    this.#sketch = null;
    this.#layer.clearLayers();
    this.#showForm(false);
  }

  #showForm(isShown) {
    document.activeElement.blur();
    this.#form.hidden = !isShown;
    element("card").hidden = isShown;
    this.#review.map.setEditing(isShown, this.#change);
  }

  get #fix() {
    const controls = FIELDS.map((name) => this.#form.elements[name]).filter((control) => !control.disabled);
    return { ...this.#sketch.fix, ...Object.fromEntries(controls.map(({ name, value }) => [name, value || null])) };
  }

  #save() {
    if (!this.#sketch.isLine) return;
    const fix = this.#fix;
    this.#close();
    if (this.#change) this.#review.decide({ accept: true, fix }, { change: this.#change, version: this.#version });
    else this.#review.draw(fix);
  }

  #edit(step) {
    this.#sketch.mark();
    step(this.#sketch);
    this.#draw();
    this.#try();
  }

  #undo() {
    this.#sketch.undo();
    this.#draw();
    this.#try();
  }

  #choose(by) {
    if (!this.#sketch.point) return;
    this.#sketch.choose(by);
    this.#map.panInside(onMap(this.#sketch.point), { padding: [40, 40], animate: false });
    this.#draw();
  }

  #nudge(x, y) {
    if (!this.#sketch.point) return;
    const onScreen = this.#map.project(onMap(this.#sketch.point)).add([x * SCREEN_PIXELS_PER_KEY, y * SCREEN_PIXELS_PER_KEY]);
    this.#edit((sketch) => sketch.moveTo(fromMap(this.#map.unproject(onScreen))));
  }

  /** Halfway to the next vertex. At the end of a line, it is the middle of the map that is added. */
  #insert(sketch) {
    const next = sketch.points[sketch.vertex + 1];
    sketch.insert(next ? between(sketch.point, next) : fromMap(this.#map.getCenter()));
  }

  #toggleSnap() {
    const { end } = this.#sketch;
    if (end === null || !this.#joined) return;
    this.#reaching = this.#joined[end] ? null : [0, -1][end];
    this.#edit((sketch) => { sketch.loose[end] = this.#joined[end]; });
  }

  #try = oneAtATime(async () => {
    const sketch = this.#sketch;
    if (!sketch?.isLine) return;
    const [fix, reaching] = [this.#fix, this.#reaching];
    this.#reaching = null;
    const answer = await postJson("trial", { fid: this.#change?.fid ?? null, fix, reaching })
      .catch((error) => ({ problem: error.message }));
    if (sketch !== this.#sketch || this.#isDragging || JSON.stringify(fix) !== JSON.stringify(this.#fix)) return;
    this.#joined = answer.joined ?? null;
    // Any other end is shown where apply will put it, and stays where it is so that the arrows can take it away.
    if (reaching !== null && answer.ends) sketch.points.splice(reaching, 1, answer.ends.at(reaching));
    element("trial").textContent = answer.problem ?? words.trial(answer);
    this.#draw(answer.ends);
  });

  /** `ends` are where apply will put them. Only the handles in sight exist, so a quarter is as quick as a street. */
  #draw(ends = null) {
    const sketch = this.#sketch;
    const sight = this.#map.getBounds().pad(0.05);
    this.#layer.clearLayers().addLayer(this.#line);
    this.#drawLine();
    sketch.lines.forEach((points, line) => points.forEach((point, vertex) => {
      const next = points[vertex + 1];
      const hasRoom = next && this.#map.project(onMap(point)).distanceTo(this.#map.project(onMap(next))) > 2 * HANDLE_PIXELS;
      if (hasRoom && sight.contains(onMap(between(point, next)))) this.#addHandle(between(point, next), "midpoint", line, vertex);
      const isChosen = line === sketch.line && vertex === sketch.vertex;
      if (sight.contains(onMap(point))) this.#addHandle(point, isChosen ? "vertex chosen" : "vertex", line, vertex);
    }));
    ends?.forEach((end, side) => {
      if (this.#joined[side]) this.#layer.addLayer(L.circleMarker(onMap(end), { radius: 13, color: "#19e6a6", fill: false, interactive: false }));
    });
    element("snap").disabled = sketch.end === null || !this.#joined;
    element("snap").querySelector("output").value = this.#joined?.[sketch.end] ? "Unsnap" : "Snap";
    element("save").disabled = !sketch.isLine;
  }

  #drawLine() {
    this.#line.setLatLngs(this.#sketch.lines.map((line) => line.map(onMap)));
  }

  #addHandle(point, className, line, vertex) {
    const sketch = this.#sketch;
    const icon = L.divIcon({ className: `handle ${className}`, iconSize: [HANDLE_PIXELS, HANDLE_PIXELS] });
    const take = () => {
      Object.assign(sketch, { line, vertex });
      if (className === "midpoint") sketch.insert(point);
    };
    const handle = L.marker(onMap(point), { icon, draggable: true, keyboard: false, autoPan: true });
    handle.on("click", () => {
      if (className === "midpoint") this.#edit(take);
      else take();
      this.#draw();
    });
    handle.on("dragstart", () => {
      this.#isDragging = true;
      sketch.mark();
      take();
    });
    handle.on("drag", () => {
      sketch.moveTo(fromMap(handle.getLatLng()));
      this.#drawLine();
    });
    handle.on("dragend", () => setTimeout(() => {
      this.#isDragging = false;
      this.#draw();
      this.#try();
    }));
    this.#layer.addLayer(handle);
  }
}
