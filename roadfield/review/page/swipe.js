// The earlier imagery, which shows to the left of a line that the reviewer drags.

import { element } from "./dom.js";

export class Swipe {
  #map;
  #layer;
  #slider = element("swipe");

  constructor(map, layer) {
    this.#map = map;
    this.#layer = layer;
    for (const name of ["before", "halve"]) element(name).hidden = false;
    this.#slider.addEventListener("input", () => this.#draw());
    // After a drag, the keys are the page's again.
    this.#slider.addEventListener("pointerup", () => this.#slider.blur());
    map.on("move zoomend viewreset resize", () => this.#draw());
    this.#draw();
  }

  /** Between all of the earlier image and none of it. */
  flip() {
    this.#show(this.#slider.valueAsNumber === 100 ? 0 : 100, false);
  }

  toggleSlider() {
    this.#show(this.#slider.hidden ? 50 : 0, this.#slider.hidden);
  }

  #show(percent, hasSlider) {
    Object.assign(this.#slider, { value: percent, hidden: !hasSlider });
    element("before").setAttribute("aria-pressed", percent === 100);
    element("halve").setAttribute("aria-pressed", hasSlider);
    this.#draw();
  }

  #draw() {
    const percent = this.#slider.valueAsNumber;
    const size = this.#map.getSize();
    const { x: left, y: top } = this.#map.containerPointToLayerPoint([0, 0]);
    const { x: right, y: bottom } = this.#map.containerPointToLayerPoint([size.x * percent / 100, size.y]);
    this.#layer.getContainer().style.clipPath = `polygon(${[[left, top], [right, top], [right, bottom], [left, bottom]].map(([x, y]) => `${x}px ${y}px`)})`;
    element("date").hidden = percent === 0;
    element("date").style.width = `${percent}%`;
  }
}
