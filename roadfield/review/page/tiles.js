// The map's tiled layers: the imagery of both dates, the probability and the old roads.

import { element, showProblem } from "./dom.js";
import { BASE, getJson } from "./server.js";
import { Swipe } from "./swipe.js";

// So many levels beyond the coarsest tiles, the browser shrinks those. Farther out, the overview shows.
const SHRUNK_LEVELS = 1;

export const colourOf = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

/** Draws each tile's old roads on a canvas of its own, so that a large map is never held whole. */
const OldRoadTiles = L.GridLayer.extend({
  createTile({ x, y, z }, done) {
    const { tileSize, gridZoom } = this.options;
    const canvas = document.createElement("canvas");
    canvas.width = canvas.height = tileSize * devicePixelRatio;
    getJson(`old/${z}/${x}/${y}`).then((lines) => {
      const pen = canvas.getContext("2d");
      const scale = 2 ** (z - gridZoom);
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.translate(-x * tileSize, -y * tileSize);
      for (const line of lines) {
        pen.moveTo(scale * line[0], scale * line[1]);
        for (let index = 2; index < line.length; index += 2) pen.lineTo(scale * line[index], scale * line[index + 1]);
      }
      // The dark casing keeps a pale line visible on concrete and sand.
      Object.assign(pen, { strokeStyle: "#0007", lineWidth: 3.5, lineJoin: "round" });
      pen.stroke();
      Object.assign(pen, { strokeStyle: colourOf("old"), lineWidth: 1.5 });
      pen.stroke();
      done(null, canvas);
    }, (error) => done(error, canvas));
    return canvas;
  },
});

export class Tiles {
  #map;
  #run;
  #bounds;
  #layers = {};

  constructor(map, run) {
    this.#map = map;
    this.#run = run;
    this.#bounds = L.latLngBounds([0, 0], [run.grid.height, run.grid.width]);
    const shared = { tileSize: run.tile, bounds: this.#bounds, keepBuffer: 1 };
    for (const [name, zIndex, opacity] of [["imagery", 1, 1], ["before", 2, 1], ["probability", 3, 0.65]]) {
      if (!run.zooms[name]) continue;
      const [minNativeZoom, maxNativeZoom] = run.zooms[name];
      const zooms = { minZoom: minNativeZoom - SHRUNK_LEVELS, minNativeZoom, maxNativeZoom, maxZoom: map.getMaxZoom() };
      const options = { ...shared, ...zooms, zIndex, opacity, className: name };
      this.#layers[name] = L.tileLayer(`${BASE}${name}/{z}/{x}/{y}`, options).on("tileerror", ({ coords }) => {
        getJson(`${name}/${coords.z}/${coords.x}/${coords.y}`).catch((error) => {
          if (!(error instanceof SyntaxError)) showProblem(error);
        });
      });
    }
    const [minZoom, maxNativeZoom] = run.old_road_zooms;
    const options = { ...shared, minZoom, maxNativeZoom, zIndex: 4, gridZoom: run.grid.zoom, className: "old-roads" };
    this.#layers.old = new OldRoadTiles(options).on("tileerror", ({ error }) => showProblem(error));
    if (run.overview) L.imageOverlay(`${BASE}overview`, [[0, 0], run.overview], { pane: "tilePane", zIndex: 0, className: "overview" }).addTo(map);
    this.#layers.imagery?.addTo(map);
    this.#layers.old.addTo(map);
    // It is always there, cut to nothing, so that a key shows it at once.
    this.earlier = this.#layers.before && new Swipe(map, this.#layers.before.addTo(map));
  }

  toggleProbability() {
    const isWanted = !this.#map.hasLayer(this.#layers.probability);
    if (isWanted) this.#layers.probability.addTo(this.#map);
    else this.#layers.probability.remove();
    element("probability").setAttribute("aria-pressed", isWanted);
  }

  /** The paths of the tiles that the map would load for this view. */
  pathsFor({ centre, zoom }) {
    const paths = [];
    for (const [name, layer] of Object.entries(this.#layers)) {
      if (!this.#map.hasLayer(layer) || zoom < layer.options.minZoom) continue;
      const level = Math.max(Math.min(zoom, layer.options.maxNativeZoom), layer.options.minNativeZoom ?? 0);
      const middle = this.#map.project(centre, level);
      const half = this.#map.getSize().divideBy(2 * 2 ** (zoom - level));
      const end = this.#map.project(this.#bounds.getNorthEast(), level);
      const [columns, rows] = ["x", "y"].map((axis) => {
        const first = Math.floor(Math.max(middle[axis] - half[axis], 0) / this.#run.tile);
        const after = Math.ceil(Math.min(middle[axis] + half[axis], end[axis]) / this.#run.tile);
        return Array.from({ length: Math.max(after - first, 0) }, (_, offset) => first + offset);
      });
      paths.push(...rows.flatMap((row) => columns.map((column) => `${name}/${level}/${column}/${row}`)));
    }
    return paths;
  }
}
