"""The cloud finder on real scenes: python -m benchmarks.clouds CASE [CASE ...] [--keep DIR]

A case is a folder of cloudless scene*.tif. Each is read as it is, and its first file again with weather painted on a
fifth of it. The painting shares no code with that of the finder's training.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from cluster.inputs.imagery import open_scene
from cluster.settings import Settings
from tiler.scenes.scene import Scene

COVER = 0.2
# The most that each weather hides of the ground, and takes of the light in its shadow.
WEATHERS = {"opaque": (1.0, 0.55), "hazy": (0.6, 0.3)}
HIDING = 0.4


def opened(files: list[Path]) -> Scene:
    return open_scene([str(file) for file in files], Settings(), 7.0, None)


def paint(scene: Scene, weather: str, path: Path) -> np.ndarray:
    """Write the scene under this weather, and return the share of the light that each pixel loses."""
    image = scene.view(scene.grid.window).image
    rng = np.random.default_rng(len(weather))
    coarse = [size // 4 + 1 for size in image.shape[:2]]
    field = sum(scale * ndimage.gaussian_filter(rng.normal(size=coarse), scale) * scale**0.9 for scale in (25, 9, 3))
    field = ndimage.zoom(field / np.std(field), 4, order=1)[: image.shape[0], : image.shape[1]]
    veil = np.clip(0.5 + (field - np.quantile(field, 1 - COVER)) / 0.5, 0, 1).astype(np.float32)
    opacity = WEATHERS[weather][0] * veil
    darkening = WEATHERS[weather][1] * ndimage.shift(veil, (70, 90), order=0)
    dtype = scene.sources[0].dtype
    white = 238 if dtype == "uint8" else 1.2 * np.nanpercentile(image, 99.9)
    shaded = image * (1 - darkening[..., None])
    cloud = white * (1 + 0.02 * field + rng.normal(0, 0.008, field.shape))
    painted = shaded + opacity[..., None] * (cloud[..., None] - shaded)
    pixels = np.nan_to_num(np.clip(painted, 1, np.iinfo(dtype).max)).astype(dtype).transpose(2, 0, 1)
    layout = {"crs": scene.grid.crs, "transform": scene.grid.transform, "dtype": dtype, "nodata": 0, "tiled": True}
    with rasterio.open(path, "w", "GTiff", *pixels.shape[::-1], **layout) as file:
        file.write(pixels)
    return np.where(np.isnan(image[..., 0]), np.nan, np.maximum(opacity, darkening))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder for the painted scenes")
    arguments = parser.parse_args()
    print("case", "false", *(f"{name}: found, false" for name in WEATHERS), sep=" | ")
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases:
            files = sorted(case.glob("scene*.tif"))
            views = [(scene := opened([file])).view(scene.grid.window) for file in files]
            false = sum(view.obscured.sum() for view in views) / sum(
                np.isfinite(view.image[..., 0]).sum() for view in views
            )
            row = [f"{false:.2%}"]
            for weather in WEATHERS:
                path = Path(arguments.keep or scratch, f"{case.name}-{weather}.tif")
                loss = paint(opened(files[:1]), weather, path)
                obscured = (scene := opened([path])).view(scene.grid.window).obscured
                row.append(f"{obscured[loss > HIDING].mean():.1%}, {obscured[loss == 0].mean():.1%}")
            print(case.name, *row, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
