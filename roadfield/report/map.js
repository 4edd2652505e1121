"use strict";
const map = document.getElementById("map");
const view = map.viewBox.baseVal;
const whole = map.getAttribute("viewBox");

function placeOf(event) {
  return new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
}

function zoom(factor, about = { x: view.x + view.width / 2, y: view.y + view.height / 2 }) {
  if (view.width * factor < 20) return;
  view.x = about.x + (view.x - about.x) * factor;
  view.y = about.y + (view.y - about.y) * factor;
  view.width *= factor;
  view.height *= factor;
}

map.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, placeOf(event));
}, { passive: false });

let grabbed = null;
map.addEventListener("pointerdown", (event) => {
  grabbed = placeOf(event);
  map.setPointerCapture(event.pointerId);
});
map.addEventListener("lostpointercapture", () => { grabbed = null; });
map.addEventListener("pointermove", (event) => {
  if (!grabbed) return;
  const now = placeOf(event);
  view.x += grabbed.x - now.x;
  view.y += grabbed.y - now.y;
});

document.getElementById("zoom-in").addEventListener("click", () => zoom(0.5));
document.getElementById("zoom-out").addEventListener("click", () => zoom(2));
document.getElementById("whole").addEventListener("click", () => map.setAttribute("viewBox", whole));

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
    detail = document.getElementById("layer-imagery").appendChild(card.querySelector("image").cloneNode());
    map.setAttribute("viewBox", card.querySelector("svg").getAttribute("viewBox"));
    zoom(1.5);
    map.scrollIntoView({ block: "center" });
  });
}
