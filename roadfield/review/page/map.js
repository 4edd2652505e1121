// The map. Its coordinates are pixels of the run's working grid: Leaflet's longitude is x, and its latitude is y.

import { element } from "./dom.js";
import { isDecidable, isDecided, isLeftOut } from "./queue.js";
import { Tiles, colourOf } from "./tiles.js";

// The share of the map that a change may fill when it is shown. The rest is its surroundings.
const FILLED = 0.7;

function pointsOf(line) {
  return Array.from({ length: line.length / 2 }, (_, index) => [line[2 * index + 1], line[2 * index]]);
}

export class ChangeMap {
  #map;
  #closestZoom;
  #onPick;
  #colours;
  #queue;
  /** By a change's lines, which are replaced when it is edited. */
  #bounds = new WeakMap();
  /** Only the changes in sight are given to Leaflet. */
  #drawn = new Map();
  #highlight = L.layerGroup();
  #current = null;
  #group = new Set();
  #stranded = new Set();
  #edited = null;
  isBeingEdited = false;

  constructor(run, queue, onPick) {
    const { grid } = run;
    const unit = 2 ** -grid.zoom;
    const crs = L.extend({}, L.CRS.Simple, {
      transformation: new L.Transformation(unit, 0, unit, 0),
      distance: (from, to) => grid.resolution * L.CRS.Simple.distance(from, to),
    });
    const sharpest = run.zooms.imagery?.[1] ?? grid.zoom;
    // A road is about seven pixels of the grid wide, so this shows it 28 to 56 pixels wide.
    this.#closestZoom = Math.min(Math.max(sharpest, grid.zoom + 2), grid.zoom + 3);
    this.#map = L.map("map", {
      crs,
      renderer: L.canvas({ tolerance: 6 }),
      minZoom: Math.max(0, grid.zoom - Math.ceil(Math.log2(Math.max(grid.width, grid.height, 512) / 512))),
      maxZoom: Math.max(sharpest + 2, this.#closestZoom + 1),
      keyboard: false,
      doubleClickZoom: false,
      fadeAnimation: false,
      attributionControl: false,
    });
    L.control.scale({ imperial: false }).addTo(this.#map);
    this.#onPick = onPick;
    this.#queue = queue;
    const names = ["added", "removed", "moved", "reclassed", "rebuilt", "unverified", "rejected", "stranded"];
    this.#colours = Object.fromEntries(names.map((name) => [name, colourOf(name)]));
    this.#map.setView([grid.height / 2, grid.width / 2], this.#map.getMinZoom());
    this.#highlight.addTo(this.#map);
    this.#map.on("moveend", () => this.draw());
    new ResizeObserver(() => this.#map.invalidateSize()).observe(this.#map.getContainer());
    /** Leaflet asks for tiles as soon as it has these layers, so they come after the first view. */
    this.loadTiles = () => { this.tiles = new Tiles(this.#map, run); };
  }

  get leaflet() {
    return this.#map;
  }

  get hidesLines() {
    return this.#map.getContainer().classList.contains("bare");
  }

  /** The centre and zoom level that show these changes, or null if none has a line. */
  viewOf(changes) {
    const bounds = L.latLngBounds([]);
    for (const change of changes.filter((each) => each?.lines.length)) bounds.extend(this.#boundsOf(change));
    if (!bounds.isValid()) return null;
    const padding = this.#map.getSize().multiplyBy(1 - FILLED);
    const zoom = Math.min(this.#map.getBoundsZoom(bounds, false, padding), this.#closestZoom);
    return { centre: bounds.getCenter(), zoom };
  }

  goTo(changes) {
    const view = this.viewOf(changes);
    if (view) this.#map.setView(view.centre, view.zoom, { animate: false });
  }

  zoomBy(levels) {
    // Leaflet drops a second key that comes during an animation.
    this.#map.setZoom(this.#map.getZoom() + levels, { animate: false });
  }

  /** By an eighth of the map in a direction. */
  panBy(x, y) {
    this.#map.panBy(this.#map.getSize().scaleBy({ x, y }).divideBy(8), { animate: false });
  }

  hideLines(hidden) {
    this.#map.getContainer().classList.toggle("bare", hidden);
    element("hide").setAttribute("aria-pressed", hidden);
  }

  /** The editor draws the change that is edited itself. */
  setEditing(isEditing, change) {
    this.isBeingEdited = isEditing;
    this.#edited = isEditing ? change : null;
    this.hideLines(false);
    this.draw();
  }

  select(change) {
    if (change !== this.#current) this.#stranded = new Set();
    this.#current = change;
    this.#group = new Set(change ? this.#queue.groupOf(change) : []);
  }

  markStranded(changes) {
    this.#stranded = new Set(changes);
  }

  draw() {
    const sight = this.#map.getBounds().pad(0.1);
    const wanted = new Set(this.#queue.changes.filter((change) => this.#queue.kinds.includes(change.change)
      && change !== this.#current && change.lines.length && sight.intersects(this.#boundsOf(change))));
    for (const [change, { line, lines }] of this.#drawn) {
      if (wanted.has(change) && lines === change.lines) {
        line.setStyle(this.#style(change));
      } else {
        line.remove();
        this.#drawn.delete(change);
      }
    }
    for (const change of wanted) {
      if (this.#drawn.has(change)) continue;
      const line = L.polyline(change.lines.map(pointsOf), this.#style(change));
      this.#drawn.set(change, { line: line.on("click", () => this.#onPick(change)).addTo(this.#map), lines: change.lines });
    }
    this.#drawCurrent();
  }

  #boundsOf({ lines, old_lines }) {
    if (!this.#bounds.has(lines)) this.#bounds.set(lines, L.latLngBounds([...lines, ...old_lines].flatMap(pointsOf)));
    return this.#bounds.get(lines);
  }

  #style(change) {
    const isUnticked = isDecidable(change) && !change.accept;
    const isRelated = this.#group.has(change) || this.#stranded.has(change);
    let colour = change.change;
    if (isUnticked && isDecided(change) && !change.check_in_field) colour = "rejected";
    if (this.#stranded.has(change) || isLeftOut(change)) colour = "stranded";
    return {
      color: this.#colours[colour],
      weight: isRelated ? 4 : 2,
      dashArray: isUnticked ? "1 6" : null,
    };
  }

  /** A dark casing and ringed ends set it apart. It stays thin, so that the road beneath it shows. */
  #drawCurrent() {
    this.#highlight.clearLayers();
    const change = this.#current;
    if (!change || !this.#queue.find(change.fid)) return;
    const add = (layer) => this.#highlight.addLayer(layer);
    const cased = (lines, style) => {
      add(L.polyline(lines, { ...style, color: "#000", weight: style.weight + 3.5, opacity: 0.75, interactive: false }));
      add(L.polyline(lines, { ...style, interactive: false }));
    };
    const { color, dashArray } = this.#style(change);
    const lines = change.lines.map(pointsOf);
    cased(change.old_lines.map(pointsOf), { color: "#fff", weight: 2, dashArray: "7 9" });
    if (change === this.#edited) return;
    cased(lines, { color, weight: 3.5, dashArray: dashArray && "2 9" });
    for (const end of lines.flatMap((line) => [line[0], line.at(-1)])) {
      add(L.circleMarker(end, { radius: 6, color: "#000", weight: 2, fillColor: "#fff", fillOpacity: 1, interactive: false }));
    }
  }
}
