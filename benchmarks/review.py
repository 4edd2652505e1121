"""How long the review page takes to show the next change, with 100 changes and with 20,000.

    python -m benchmarks.review

Both runs lie on the same 50 km² of imagery and the same old map, so the larger also has more changes in view. Chromium
presses A. One clock stops when the next change is drawn, and another when its imagery is there too and the decision
is on the disk. The presses follow each other at once, so the page has no time to fetch ahead.
"""

import shutil
import statistics
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

import roadfield
from roadgraph.maps.write import write_layer
from tests.browser import chromium, reviewing
from tests.drawing import NEW_STREETS, RING, Site, road_frame, texture
from tiler.grid import Tiling
from tiler.mosaic import Mosaic

COUNTS = (100, 20_000)
PRESSES = 20
ROUNDS = 3
BLOCK = 50
"""Metres. Each block has an old street, and room for one change."""
BLOCKS = 142
"""Along each side of the town."""

_NEXT_CHANGE = """async () => {
  const started = performance.now();
  const shown = card.dataset.id;
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "a", bubbles: true }));
  const isLoading = () => document.querySelector(".leaflet-tile:not(.leaflet-tile-loaded)");
  const frame = () => new Promise(requestAnimationFrame);
  do await frame(); while (card.dataset.id === shown);
  const drawn = performance.now() - started;
  while (isLoading() || saving.textContent !== "Saved") await frame();
  return [drawn, performance.now() - started];
}"""


def large_run(folder: Path) -> Path:
    """Return the folder of a real run, grown to a large town that repeats its imagery."""
    site = Site.showing(folder, RING + NEW_STREETS)
    out = Path(site.update(RING).path)
    streets = [[(x, y + 5), (x + BLOCK, y + 5)] for x, y in corners(BLOCKS**2)]
    (out / "previous.gpkg").unlink()
    write_layer(road_frame(streets), out / "previous.gpkg", "roads")

    side = BLOCKS * BLOCK
    grid = replace(Mosaic.open(str(out / "mosaic.zarr")).grid, height=side, width=side)
    Mosaic(str(out / "mosaic.zarr"), grid, Tiling(grid.window, 512, ())).create({"probability": "float32"})
    pixels = texture((256, 256))
    with rasterio.open(site.scene, "w", "GTiff", side, side, 3, grid.crs, grid.transform, "uint8", tiled=True) as scene:
        for _, window in scene.block_windows(1):
            scene.write(pixels[:, : window.height, : window.width], window=window)
    return out


def corners(count: int) -> list[tuple[int, int]]:
    """Return the upper left corners of `count` blocks, chosen at random."""
    blocks = np.random.default_rng(0).permutation(BLOCKS**2)[:count]
    return [(BLOCK * (block % BLOCKS), BLOCK * (block // BLOCKS)) for block in blocks.tolist()]


def with_changes(run: Path, count: int) -> Path:
    """Return a copy of `run` that has `count` new roads."""
    out = shutil.copytree(run, run.with_name(str(count)))
    changes = roadfield.open(run).changes.iloc[[0] * count].reset_index(drop=True)
    changes = changes.assign(
        id=[f"a-{number}" for number in range(count)],
        group=[f"g-{number}" for number in range(count)],
        geometry=road_frame(
            [[(x + 25, y + 5), (x + 30, y + 25), (x + 25, y + 45)] for x, y in corners(count)]
        ).geometry,
    )
    (out / "roads.gpkg").unlink()
    write_layer(changes, out / "roads.gpkg", "changes")
    return out


def main() -> None:
    milliseconds: dict[int, list[list[float]]] = {count: [] for count in COUNTS}
    opening: dict[int, list[float]] = {count: [] for count in COUNTS}
    with TemporaryDirectory() as scratch, chromium() as browser:
        run = large_run(Path(scratch))
        folders = {count: with_changes(run, count) for count in COUNTS}
        # In turns, so that a busy moment of the machine falls on both.
        for count in COUNTS * ROUNDS:
            with reviewing(folders[count]) as url, browser.new_page() as page:
                started = time.perf_counter()
                page.goto(url)
                page.wait_for_selector(".row")
                opening[count].append(time.perf_counter() - started)
                milliseconds[count] += [page.evaluate(_NEXT_CHANGE) for _ in range(PRESSES)]
    print("changes  opening (s)  next change (ms)  with its imagery (ms)")
    medians = {count: np.median(milliseconds[count], axis=0) for count in COUNTS}
    for count, (drawn, loaded) in medians.items():
        print(f"{count:7}  {statistics.median(opening[count]):11.1f}  {drawn:16.0f}  {loaded:21.0f}")
    drawn, loaded = medians[COUNTS[1]] / medians[COUNTS[0]]
    print(f"{'ratio':>7}  {'':11}  {drawn:16.2f}  {loaded:21.2f}")


if __name__ == "__main__":
    main()
