"""What a run will cost, from metadata alone, and the tile size that fits the workers."""

import math
from dataclasses import dataclass, field

from dask.utils import format_bytes, format_time

from cluster.clients import Capacity
from cluster.job import Job
from cluster.stages.learning import default_steps
from cluster.stages.sampling import MOST_SAMPLES
from cluster.stages.vectors.partitions import partition_side
from cluster.tables import html_table
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from roadgraph.labels import SAMPLE_MARGIN, SAMPLE_SIZE
from tiler.crs import name_of
from tiler.grid import Tiling, Window
from tiler.seams import HALO_GROWTH

_TILE_SIZES = (2048, 1024, 512, 256)
_SMALL_TILE = 512
# Dask pauses a worker at 80% of its memory.
_USABLE_MEMORY = 0.8

# Estimates for one core of an AMD EPYC. benchmarks/scale.py sets their totals beside what it measures.
_IDLE_BYTES = {True: 750e6, False: 450e6}
_BYTES_PER_PIXEL = 70
_BYTES_PER_BAND_PIXEL = 16
_BOOSTING_BYTES = 400_000_000
_DISK_BYTES_PER_PIXEL = 2.0
_SECONDS_PER_MEGAPIXEL = {"network": 1.1, "boosted": 4.0, "likelihood": 0.4, "rest": 0.6}
_SECONDS_PER_STEP = 0.065
_START_SECONDS = 15
_BOOSTING_SECONDS = 45


@dataclass(frozen=True)
class Plan:
    crs: str
    resolution: float
    height: int
    width: int
    area_km2: float
    bands: int
    tile: int
    tiles: int
    halo: int
    halo_overhead: float
    """The extra share of pixels that the method's halo has solved."""
    likelihood_halo: int
    workers: int
    memory_per_worker: int
    """Projected peak, in bytes."""
    disk: int
    seconds: int
    tiling: Tiling = field(repr=False)

    @classmethod
    def of(cls, job: Job, capacity: Capacity, tile: int | None = None) -> "Plan":
        """Refuses a run that cannot fit."""
        tile = job.settings.tile or tile
        needs = {size: _memory(job, capacity, size) for size in ([tile] if tile else _TILE_SIZES)}
        usable = int(_USABLE_MEMORY * capacity.memory)
        smallest = min(needs)
        if needs[smallest] > usable:
            smaller_fits = _memory(job, capacity, _TILE_SIZES[-1]) <= usable
            raise InputError(
                f"With tiles of {smallest} pixels a worker needs about {format_bytes(needs[smallest])}, but can use "
                f"only {format_bytes(usable)} of its {format_bytes(int(capacity.memory))}. "
                + ("Give a smaller --tile." if smaller_fits else "Use fewer --workers, or raise --worker-memory.")
            )
        sizes = [size for size, need in needs.items() if need <= usable]
        # Large tiles waste the least on halos, but every thread must have a few.
        pixels = _imaged_pixels(job)
        shared = [size for size in sizes if size <= _SMALL_TILE or pixels / size**2 >= capacity.threads * size / 1024]
        return cls._with_tile(job, capacity, (shared or sizes)[0])

    def as_dict(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "tiling"}

    def summary(self) -> dict[str, str]:
        return {
            "grid": f"{self.width:,} × {self.height:,} pixels of {self.resolution:.4g} m in {self.crs}",
            "tiles": f"{self.tiles:,} of {self.tile} pixels, over {self.area_km2:,.1f} km²",
            "halo": f"{self.halo} pixels, which adds {self.halo_overhead:.0%} to the solve",
            "memory": f"{format_bytes(self.memory_per_worker)} on each of {self.workers} worker(s), projected",
            "disk": f"{format_bytes(self.disk)}, projected",
            "time": f"{format_time(self.seconds)}, projected",
        }

    def _repr_html_(self) -> str:
        return html_table("Plan", self.summary())

    @classmethod
    def _with_tile(cls, job: Job, capacity: Capacity, size: int) -> "Plan":
        grid = job.scene.grid
        halo = job.method.halo
        tiling = Tiling(grid.window, size, job.scene.windows)
        tiles = tiling.tiles()
        pixels = sum(tile.area for tile in tiles)
        context = LIKELIHOODS[job.likelihood].halo if job.likelihood else 0
        seen, solved = (sum(tile.grown(margin).area for tile in tiles) for margin in (context, halo))
        rate = _SECONDS_PER_MEGAPIXEL
        work = seen * rate.get(str(job.likelihood), rate["likelihood"]) + pixels * rate["rest"]
        work += solved * job.method.seconds_per_megapixel
        seconds = _START_SECONDS + _fitting_seconds(job, capacity) + work / 1e6 / min(capacity.threads, len(tiles))
        return cls(
            crs=name_of(grid.crs),
            resolution=grid.resolution,
            height=grid.height,
            width=grid.width,
            area_km2=round(pixels * grid.resolution**2 / 1e6, 3),
            bands=len(job.scene.band_names),
            tile=size,
            tiles=len(tiles),
            halo=halo,
            halo_overhead=round(solved / pixels - 1, 3),
            likelihood_halo=context,
            workers=capacity.workers,
            memory_per_worker=_memory(job, capacity, size),
            disk=round(pixels * _DISK_BYTES_PER_PIXEL),
            seconds=round(seconds),
            tiling=tiling,
        )


def _imaged_pixels(job: Job) -> int:
    return min(job.scene.grid.window.area, sum(window.area for window in job.scene.windows))


def _memory(job: Job, capacity: Capacity, size: int) -> int:
    bands = len(job.scene.band_names)
    pixels = _imaged_pixels(job)
    margin = max(LIKELIHOODS[job.likelihood].halo if job.likelihood else 0, HALO_GROWTH * job.method.halo)
    largest = (Window(0, 0, size, size) & job.scene.grid.window).grown(margin).area
    task = max(largest, min(pixels, partition_side(size) ** 2)) * (_BYTES_PER_PIXEL + _BYTES_PER_BAND_PIXEL * bands)
    task += largest * job.method.bytes_per_pixel
    if job.likelihood and not job.model:
        sampled = min(MOST_SAMPLES, math.ceil(2 * pixels / SAMPLE_SIZE**2)) * (SAMPLE_SIZE + 2 * SAMPLE_MARGIN) ** 2
        task = max(task, sampled * 8 * (bands + 3) + _BOOSTING_BYTES * (job.likelihood == "boosted"))
    return round(_IDLE_BYTES[job.likelihood == "network"] + task * math.ceil(capacity.threads / capacity.workers))


def _fitting_seconds(job: Job, capacity: Capacity) -> float:
    if job.model or job.likelihood != "network":
        return _BOOSTING_SECONDS * (job.likelihood == "boosted" and not job.model)
    rounds = math.ceil(LIKELIHOODS["network"].members / capacity.threads)
    return rounds * (job.settings.steps or default_steps(math.inf if job.road_map else None)) * _SECONDS_PER_STEP
