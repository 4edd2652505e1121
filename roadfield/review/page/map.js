// The map. Its coordinates are pixels of the run's working grid: Leaflet's longitude is x, and its latitude is y.

import { isDecidable, isDecided } from "./queue.js";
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
  /** The changes that have a line, each with its bounds. */
  #bounds = new Map();
  /** Only the changes in sight are given to Leaflet. */
  #drawn = new Map();
  #highlight = L.layerGroup();
  #current = null;
  #group = new Set();
  #stranded = new Set();
  kinds = [];

  constructor(run, onPick, onProblem) {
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
      fadeAnimation: false,
      attributionControl: false,
    });
    L.control.scale({ imperial: false }).addTo(this.#map);
    this.#onPick = onPick;
    const names = ["added", "removed", "moved", "reclassed", "unverified", "rejected", "stranded"];
    this.#colours = Object.fromEntries(names.map((name) => [name, colourOf(name)]));
    for (const change of run.changes.filter((each) => each.lines.length)) {
      this.#bounds.set(change, L.latLngBounds([...change.lines, ...change.old_lines ?? []].flatMap(pointsOf)));
    }
    this.#map.setView([grid.height / 2, grid.width / 2], this.#map.getMinZoom());
    this.#highlight.addTo(this.#map);
    this.#map.on("moveend", () => this.draw());
    new ResizeObserver(() => this.#map.invalidateSize()).observe(this.#map.getContainer());
    /** Leaflet asks for tiles as soon as it has these layers, so they come after the first view. */
    this.loadTiles = () => { this.tiles = new Tiles(this.#map, run, onProblem); };
  }

  /** The centre and zoom level that show these changes, or null if none has a line. */
  viewOf(changes) {
    const bounds = L.latLngBounds([]);
    for (const change of changes) bounds.extend(this.#bounds.get(change));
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

  hideLines(hidden) {
    this.#map.getContainer().classList.toggle("bare", hidden);
  }

  select(change, group) {
    this.#current = change;
    this.#group = new Set(group);
    this.#stranded = new Set();
  }

  markStranded(changes) {
    this.#stranded = new Set(changes);
    if (changes.length) this.draw();
  }

  draw() {
    const sight = this.#map.getBounds().pad(0.1);
    const wanted = (change) => this.kinds.includes(change.change) && change !== this.#current
      && sight.intersects(this.#bounds.get(change));
    for (const [change, line] of this.#drawn) {
      if (wanted(change)) {
        line.setStyle(this.#style(change));
      } else {
        line.remove();
        this.#drawn.delete(change);
      }
    }
    for (const change of this.#bounds.keys()) {
      if (!wanted(change) || this.#drawn.has(change)) continue;
      const line = L.polyline(change.lines.map(pointsOf), this.#style(change));
      this.#drawn.set(change, line.on("click", () => this.#onPick(change)).addTo(this.#map));
    }
    this.#drawCurrent();
  }

  #style(change) {
    const rejected = isDecidable(change) && !change.accept;
    const isRelated = this.#group.has(change) || this.#stranded.has(change);
    let colour = change.change;
    if (rejected && isDecided(change)) colour = "rejected";
    if (this.#stranded.has(change)) colour = "stranded";
    return {
      color: this.#colours[colour],
      weight: isRelated ? 4 : 2,
      dashArray: rejected ? "1 6" : null,
    };
  }

  /** A dark casing and ringed ends set it apart. It stays thin, so that the road beneath it shows. */
  #drawCurrent() {
    this.#highlight.clearLayers();
    const change = this.#current;
    if (!change) return;
    const add = (layer) => this.#highlight.addLayer(layer);
    const cased = (lines, style) => {
      add(L.polyline(lines, { ...style, color: "#000", weight: style.weight + 3.5, opacity: 0.75, interactive: false }));
      add(L.polyline(lines, { ...style, interactive: false }));
    };
    const { color, dashArray } = this.#style(change);
    const lines = change.lines.map(pointsOf);
    cased((change.old_lines ?? []).map(pointsOf), { color: "#fff", weight: 2, dashArray: "7 9" });
    cased(lines, { color, weight: 3.5, dashArray: dashArray && "2 9" });
    for (const end of lines.flatMap((line) => [line[0], line.at(-1)])) {
      add(L.circleMarker(end, { radius: 6, color: "#000", weight: 2, fillColor: "#fff", fillOpacity: 1, interactive: false }));
    }
  }
}
