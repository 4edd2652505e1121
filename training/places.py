"""The places that the models of changes learn from, each run with aged maps and with its true one.

    python -m training.places DATA WORK [PLACE ...]

Each place gets a folder in WORK, with its maps, its likelihood and its runs. What is there already is kept.
"""

import argparse
import shutil
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from unittest.mock import patch

import geopandas as gpd
import numpy as np
import rasterio
import safetensors.numpy
import shapely
from rasterio import features
from scipy import ndimage
from scipy.special import expit

import roadfield
from cluster.inputs.model import Model
from cluster.stages.vectors import rehearsing
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.neural.starter import STARTER_ROLES
from energies.likelihoods.samples import Scaling
from roadgraph.changes import second_look
from roadgraph.changes.trust import HeldOut
from training.ageing import Ageing

PLACES = (
    *("pardubice-east", "cologne", "dubai-islands", "dubai-works", "shanghai-blocks"),
    *("suburb", "interchange", "woods", "city", "village", "industry"),
)
# The starter has learned these by heart, so they start from the network that saw drawn towns alone.
KNOWN_TO_THE_STARTER = ("pardubice-east", "cologne", "dubai-islands")
DRAWN = Path(__file__).with_name("drawn.safetensors")
"""From `training.pretrain --drawn-only`."""
_WORST_RATE = 0.25
_LOWER_RATES = (0.01, 0.08)


@dataclass(frozen=True)
class Place:
    name: str
    data: Path
    work: Path

    @cached_property
    def folder(self) -> Path:
        (self.work / self.name).mkdir(parents=True, exist_ok=True)
        return self.work / self.name

    @cached_property
    def truth(self) -> gpd.GeoDataFrame:
        frame = gpd.read_file(self.data / "cases" / self.name / "truth.gpkg")
        return frame if frame.crs.is_projected else frame.to_crs(frame.estimate_utm_crs())

    @cached_property
    def ageing(self) -> Ageing:
        imaged = shapely.union_all([_imaged(path, self.truth.crs) for path in self._originals])
        return Ageing.of(self.truth, imaged, _WORST_RATE, self._seed)

    def run_all(self) -> None:
        """Run the place with a network, with a weak likelihood, and with one that is nearly faultless."""
        lower = round(float(np.exp(np.random.default_rng(self._seed).uniform(*np.log(_LOWER_RATES)))), 2)
        context = list((self.data / "cases" / self.name).glob("context.gpkg"))
        for rate, given in ((_WORST_RATE, []), (lower, context), (0.0, context)):
            self._run("network", rate, model=self.model, context=given)
        self._run("drawn", _WORST_RATE, probability=self._drawn_probability)
        if self.name not in KNOWN_TO_THE_STARTER:
            self._run("boosted", _WORST_RATE, likelihood="boosted")
            self._run("extract", None, model=self.model)

    def map_at(self, rate: float) -> Path:
        if not (path := self.folder / f"map-{rate:g}.gpkg").exists():
            self.ageing.map_at(rate).to_file(path)
        return path

    @cached_property
    def scenes(self) -> list[Path]:
        """The imagery, in which half of the closed roads have left a trace."""
        copies = [self.folder / original.name for original in self._originals]
        for original, copy in zip(self._originals, copies, strict=True):
            if not copy.exists():
                closed = [fault.invented for fault in self.ageing.faults if fault.invented][::2]
                _copy_with_traces(original, copy, gpd.GeoSeries(closed, crs=self.truth.crs))
        return copies

    @cached_property
    def model(self) -> Path:
        if not (path := self.folder / "model.safetensors").exists():
            start = self.drawn_starter if self.name in KNOWN_TO_THE_STARTER else None
            roadfield.fit(self.scenes, self.map_at(_WORST_RATE), path, start_from=start, progress=False)
        return path

    def _run(self, name: str, rate: float | None, **options: Any) -> None:
        out = self.folder / (name if rate is None else f"{name}-{rate:g}")
        options |= {"workers": 0, "progress": False, "overwrite": True}
        if (out / "run.json").exists():
            return
        # Too few places are in fine detail for the second look's correction to learn from those alone.
        # A rehearsal changes no candidate.
        with patch.object(second_look, "LEAST_DETAIL", 0), patch.object(rehearsing, "rehearse", return_value=None):
            if rate is None:
                roadfield.extract(self.scenes, out, **options)
            else:
                roadfield.update(self.scenes, self.map_at(rate), out, **options)
        shutil.rmtree(out / "mosaic.zarr")

    @property
    def _originals(self) -> list[Path]:
        return sorted((self.data / "cases" / self.name).glob("scene*.tif"))

    @property
    def _seed(self) -> int:
        return zlib.crc32(self.name.encode())

    @cached_property
    def drawn_starter(self) -> Path:
        """A model to start from that has seen no real town."""
        halves = safetensors.numpy.load_file(DRAWN)
        weights = {name: array.astype(np.float32) for name, array in sorted(halves.items())}
        network = NeuralLikelihood.starter(Scaling(np.zeros(3), np.ones(3)), STARTER_ROLES).with_weights(weights)
        path = self.folder / "start.safetensors"
        path.write_bytes(Model("network", (network,), STARTER_ROLES, "uint8", 1.0, (7.0,), HeldOut()).to_bytes())
        return path

    @cached_property
    def _drawn_probability(self) -> Path:
        """Such as a user brings from a better model, or from a survey: the true roads, with a little noise."""
        rng = np.random.default_rng(self._seed)
        left, bottom, right, top = self.ageing.imaged.buffer(50).bounds
        transform = rasterio.Affine(1, 0, left, 0, -1, top)
        shape = int(top - bottom), int(right - left)
        roads = features.rasterize(self.ageing.lines.geometry[self.ageing.is_road], shape, transform=transform)
        depth = rng.uniform(2.5, 4.5) - ndimage.distance_transform_edt(roads == 0)
        noise = rng.uniform(0, 4) * ndimage.gaussian_filter(rng.normal(size=shape), 2)
        log_odds = np.clip(rng.uniform(1.5, 4) * depth, -rng.uniform(3, 8), rng.uniform(3, 8)) + noise
        path = self.folder / "probability.tif"
        with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, self.truth.crs, transform, "float32") as file:
            file.write(expit(log_odds).astype(np.float32), 1)
        return path


def _imaged(scene: Path, crs: Any) -> shapely.Geometry:
    """The ground that a file shows, without its masked parts and its white or black fill."""
    with rasterio.open(scene) as file:
        small = file.read(out_shape=(file.count, 256, 256), masked=True)
        transform = file.transform * rasterio.Affine.scale(file.width / 256, file.height / 256)
        blank = np.ma.filled((small == 0) | (small == 255), True).all(axis=0)
        shown = ~ndimage.binary_opening(blank, iterations=2, border_value=1)
        outlines = features.shapes(shown.astype(np.uint8), shown, transform=transform)
        polygons = gpd.GeoSeries([shapely.geometry.shape(outline) for outline, _ in outlines], crs=file.crs)
    return polygons.to_crs(crs).union_all().buffer(3)


def _copy_with_traces(original: Path, copy: Path, closed: gpd.GeoSeries) -> None:
    """A road that was ploughed up or has grown over stays as a patchy strip, a little lighter or darker."""
    rng = np.random.default_rng(0)
    with rasterio.open(original) as file:
        bands = file.read()
        mask = file.dataset_mask() if file.nodata is None else None
        profile = file.meta | {"driver": "GTiff", "tiled": True, "compress": "zstd", "zstd_level": 1}
        for line in closed:
            strip = gpd.GeoSeries([line.buffer(rng.uniform(1.5, 4))], crs=closed.crs).to_crs(file.crs)
            if not strip.intersects(shapely.box(*file.bounds)).all():
                continue
            window = features.geometry_window(file, strip, 8, 8)
            ground = bands[:, *window.toslices()]
            drawn = features.rasterize(strip, ground.shape[1:], transform=file.window_transform(window))
            patches = ndimage.gaussian_filter(rng.normal(size=drawn.shape), 8)
            share = ndimage.gaussian_filter(drawn * np.clip(0.7 + 0.4 * patches / patches.std(), 0, 1), 1.2)
            ground[:] = np.clip(ground * (1 + rng.uniform(-0.15, 0.3) * share), 0, ground.max())
    with rasterio.open(copy, "w", **profile) as file:
        file.write(bands)
        if mask is not None and not mask.all():
            file.write_mask(mask)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("places", nargs="*", default=PLACES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.places:
        Place(name, arguments.data, arguments.work).run_all()
        print(f"Ran {name}", flush=True)


if __name__ == "__main__":
    main()
