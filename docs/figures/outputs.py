"""Draw changes.jpg and review.jpg from the demo town. It needs Chromium.

roadfield demo --out demo
python -m docs.figures.outputs demo
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from matplotlib import patheffects, pyplot
from scipy import ndimage

import roadfield
from roadfield.demo.town import Town
from roadgraph.maps.styles import COLOURS
from tests.browser import chromium, reviewing

HERE = Path(__file__).parent
SIDE = 190
"""Of a panel, in metres."""
CLOUD = (430, 330, 55)
"""Its row, column and radius, in pixels."""


def with_cloud(scene: Path, folder: Path) -> tuple[Path, Path]:
    """Return a copy of `scene` with a cloud painted on it, and the cloud's mask."""
    with rasterio.open(scene) as file:
        image = file.read()
        profile = file.profile
    row, column, radius = CLOUD
    rows, columns = np.indices(image.shape[1:])
    billows = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 250, rows.shape), 8)
    opacity = np.clip((radius + billows - np.hypot(rows - row, columns - column)) / 15, 0, 1)
    with rasterio.open(folder / "cloudy.tif", "w", **profile) as file:
        file.write((image * (1 - opacity) + 240 * opacity).astype(np.uint8))
    with rasterio.open(folder / "mask.tif", "w", **profile | {"count": 1}) as file:
        file.write((opacity > 0).astype(np.uint8), 1)
    return folder / "cloudy.tif", folder / "mask.tif"


def draw_kinds(scene: Path, old_map: Path, changes: gpd.GeoDataFrame) -> None:
    """One panel for each kind that the town has, on its longest change that fits, with the old map in blue."""
    with rasterio.open(scene) as file:
        image = file.read().transpose(1, 2, 0)
        left, bottom, right, top = file.bounds
    old = gpd.read_file(old_map)
    inland = changes[changes.centroid.within(shapely.box(left, bottom, right, top).buffer(-SIDE / 2))]
    colours = {kind: colour for kind, colour in COLOURS.items() if kind in inland["change"].to_numpy()}
    figure, panels = pyplot.subplots(1, len(colours), figsize=(12, 3.3), layout="constrained")
    casing = [patheffects.withStroke(linewidth=5.5, foreground="white")]
    for panel, (kind, colour) in zip(panels, colours.items(), strict=True):
        change = inland[(inland["change"] == kind) & (inland["length_m"] < 0.8 * SIDE)].nlargest(1, "length_m")
        x, y = change.centroid.iloc[0].coords[0]
        panel.imshow(image, extent=(left, right, bottom, top))
        old.plot(ax=panel, color="#6cc4ff", linewidth=1.5)
        change.plot(ax=panel, color=colour, linewidth=3.5, path_effects=casing)
        panel.set(title=kind, xlim=(x - SIDE / 2, x + SIDE / 2), ylim=(y - SIDE / 2, y + SIDE / 2))
        panel.set_axis_off()
    figure.savefig(HERE / "changes.jpg", dpi=100, pil_kwargs={"quality": 85})


def draw_review(folder: str) -> None:
    """The page after a few decisions, on a street of the new quarter."""
    with (
        chromium() as browser,
        reviewing(folder) as url,
        browser.new_page(viewport={"width": 1280, "height": 760}) as page,
    ):
        page.goto(url)
        page.wait_for_selector(".row")
        for _ in range(3):
            page.keyboard.press("a")
        while page.is_disabled("#accept-group"):
            page.keyboard.press("a")
        page.keyboard.press("-")
        page.wait_for_selector("#toast", state="hidden")
        page.wait_for_selector(".leaflet-tile:not(.leaflet-tile-loaded)", state="detached")
        page.screenshot(path=HERE / "review.jpg", quality=82)


def main(demo: Path) -> None:
    town = Town.at(demo / "town")
    options = {"model": demo / "model.safetensors", "workers": 0, "progress": False}
    with TemporaryDirectory() as scratch:
        draw_review(roadfield.update(town.scene, town.extract, Path(scratch, "out"), **options).path)
        scene, mask = with_cloud(town.scene, Path(scratch))
        cloudy = roadfield.update(scene, town.old_map, Path(scratch, "cloudy"), mask=mask, **options)
        draw_kinds(scene, town.old_map, cloudy.changes)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
