"use strict";
const map = document.getElementById("map");
const view = map.viewBox.baseVal;
const numbersOf = (text) => text.split(" ").map(Number);
const [west, north, width, height] = numbersOf(map.getAttribute("viewBox"));
const corners = numbersOf(map.dataset.corners);
const NARROWEST = 20;
const SCALE_BAR_PIXELS = 120;

const middle = () => ({ x: view.x + view.width / 2, y: view.y + view.height / 2 });
const placeOf = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());

/** Between the longitudes and latitudes of the scene's four corners. */
function showCoordinates({ x, y }) {
  const across = (x - west) / width;
  const down = (y - north) / height;
  const weights = [(1 - across) * (1 - down), across * (1 - down), (1 - across) * down, across * down];
  const [longitude, latitude] = [0, 1].map((axis) => weights.reduce((sum, weight, corner) => sum + weight * corners[2 * corner + axis], 0));
  document.getElementById("coordinates").value = `${latitude.toFixed(4)}, ${longitude.toFixed(4)}`;
}

/** Keep the scene in sight, and the scale bar true. */
function settle() {
  view.x = Math.min(Math.max(view.x, west - view.width / 2), west + width - view.width / 2);
  view.y = Math.min(Math.max(view.y, north - view.height / 2), north + height - view.height / 2);
  const metresPerPixel = map.dataset.resolution / map.getScreenCTM().a;
  const power = 10 ** Math.floor(Math.log10(SCALE_BAR_PIXELS * metresPerPixel));
  const metres = power * [5, 2, 1].find((step) => step * power <= SCALE_BAR_PIXELS * metresPerPixel);
  const scale = document.getElementById("scale");
  scale.style.width = `${metres / metresPerPixel}px`;
  scale.textContent = metres < 1000 ? `${metres} m` : `${metres / 1000} km`;
  showCoordinates(middle());
}

function zoom(wanted, about = middle()) {
  const widest = Math.max(width / view.width, height / view.height, 1);
  const factor = Math.min(Math.max(wanted, NARROWEST / view.width), widest);
  view.x = about.x + (view.x - about.x) * factor;
  view.y = about.y + (view.y - about.y) * factor;
  view.width *= factor;
  view.height *= factor;
  settle();
}

function pan(x, y) {
  view.x += x;
  view.y += y;
  settle();
}

function show(box) {
  map.setAttribute("viewBox", box);
  settle();
}

// A touchpad's pinch comes as a wheel with Ctrl. A plain wheel scrolls the page.
map.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, placeOf(event));
}, { passive: false });

/** The place on the map that each finger holds. */
const held = new Map();
map.addEventListener("pointerdown", (event) => {
  held.set(event.pointerId, placeOf(event));
  map.setPointerCapture(event.pointerId);
});
map.addEventListener("lostpointercapture", (event) => held.delete(event.pointerId));
map.addEventListener("pointermove", (event) => {
  const now = placeOf(event);
  const grabbed = held.get(event.pointerId);
  const other = [...held.values()].find((each) => each !== grabbed);
  const apart = (point) => Math.hypot(point.x - other.x, point.y - other.y) || 1;
  if (!grabbed) showCoordinates(now);
  else if (other) zoom(apart(grabbed) / apart(now), other);
  else pan(grabbed.x - now.x, grabbed.y - now.y);
});

const KEYS = {
  ArrowLeft: () => pan(-view.width / 8, 0),
  ArrowRight: () => pan(view.width / 8, 0),
  ArrowUp: () => pan(0, -view.height / 8),
  ArrowDown: () => pan(0, view.height / 8),
  "+": () => zoom(0.5),
  "=": () => zoom(0.5),
  "-": () => zoom(2),
};
map.addEventListener("keydown", (event) => {
  if (!KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[event.key]();
});

document.getElementById("zoom-in").addEventListener("click", KEYS["+"]);
document.getElementById("zoom-out").addEventListener("click", KEYS["-"]);
for (const button of document.querySelectorAll("[data-view]")) {
  button.addEventListener("click", () => show(button.dataset.view));
}
for (const box of document.querySelectorAll("[data-layer]")) {
  box.addEventListener("change", () => {
    document.getElementById(`layer-${box.dataset.layer}`).style.display = box.checked ? "" : "none";
  });
}

// In a large city the overview is coarse, so the chip is laid over it.
let detail = null;
for (const card of document.querySelectorAll(".card")) {
  card.addEventListener("click", () => {
    detail?.remove();
    const chip = card.querySelector("image");
    detail = chip && document.getElementById("layer-imagery").appendChild(chip.cloneNode());
    document.getElementById("highlight").setAttribute("d", card.querySelector(".line").getAttribute("d"));
    show(card.querySelector("svg").getAttribute("viewBox"));
    zoom(1.5);
    map.scrollIntoView({ block: "center" });
  });
}

new ResizeObserver(settle).observe(map.parentElement);
