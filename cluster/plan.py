"""What a run will cost, from the files' metadata, and the tile size that fits the workers."""

import math
from dataclasses import dataclass, field

import shapely
from dask.utils import format_bytes, format_time

from cluster.clients import Capacity
from cluster.job import Job
from cluster.stages import probability
from cluster.stages.learning import FITTING_BYTES, fitting_seconds
from cluster.stages.sampling import MOST_SAMPLES
from cluster.tables import html_table
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from roadgraph.labels import SAMPLE_MARGIN, SAMPLE_SIZE
from tiler.crs import name_of
from tiler.grid import Tiling, Window
from tiler.scenes.reading import warp
from tiler.seams import HALO_GROWTH

_TILE_SIZES = (2048, 1024, 512, 256)
_SMALL_TILE = 512
# Dask pauses a worker at 80% of its memory.
_USABLE_MEMORY = 0.8

# Estimates for one core of an AMD EPYC. benchmarks/scale.py sets their totals beside what it measures.
_IDLE_BYTES = 480_000_000
_NETWORK_BYTES = 100_000_000
_LIKELIHOOD_BYTES_PER_BAND_PIXEL = {"network": 22, "boosted": 40}
_DENSITY_BYTES_PER_BAND_PIXEL = 40
_SOLVER_BYTES_PER_PIXEL = 60
_BOOSTING_BYTES = 400_000_000
# Of a partition's candidates in resampled imagery, with their second look: at the least, and for a pixel of the tile.
_JUDGING_BYTES = (250_000_000, 190)
_DISK_BYTES_PER_PIXEL = 1.6
_SECONDS_PER_MEGAPIXEL = {"network": 0.3, "another pass": 0.12, "boosted": 4.0, "likelihood": 0.4, "rest": 1.3}
# Such imagery is warped whenever it is read, and mostly gets a second look.
_SECONDS_PER_RESAMPLED_MEGAPIXEL = 2.0
_START_SECONDS = 20
_BOOSTING_SECONDS = 45


@dataclass(frozen=True)
class Plan:
    """The grid and the tiles of a run, and what it is projected to cost."""

    crs: str
    """The name of the working grid's CRS, which is in metres."""
    resolution: float
    """Of the working grid, in metres a pixel."""
    height: int
    """Of the working grid, in pixels."""
    width: int
    """Of the working grid, in pixels."""
    area_km2: float
    """Of the tiles that have imagery."""
    bands: int
    """How many the imagery has."""
    tile: int
    """The side of a tile, in pixels."""
    tiles: int
    """How many have imagery."""
    halo: int
    """The pixels around a tile that the method solves with it."""
    halo_overhead: float
    """The extra share of pixels that this halo adds."""
    likelihood_halo: int
    """The pixels around a tile that the likelihood reads."""
    workers: int
    """How many the run has."""
    memory_per_worker: int
    """The projected peak, in bytes."""
    disk: int
    """The projected size of the mosaic, in bytes."""
    seconds: int
    """The projected time of the whole run."""
    tiling: Tiling = field(repr=False)

    @classmethod
    def of(cls, job: Job, capacity: Capacity, tile: int | None = None) -> "Plan":
        """Return the plan with the largest tile that fits, or with `tile`. Raise `InputError` if none fits."""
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
        pixels = job.imaged_pixels
        shared = [size for size in sizes if size <= _SMALL_TILE or pixels / size**2 >= capacity.threads * size / 1024]
        return cls._with_tile(job, capacity, (shared or sizes)[0])

    def as_dict(self) -> dict[str, object]:
        """Return the fields as plain values, as `run.json` has them."""
        return {name: value for name, value in vars(self).items() if name != "tiling"}

    def summary(self) -> dict[str, str]:
        """Return the lines that `roadfield plan` prints, by their labels."""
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
        work += seen * rate["another pass"] * (job.passes - 1) * (job.likelihood == "network")
        work += pixels * _SECONDS_PER_RESAMPLED_MEGAPIXEL * job.scene.is_resampled
        work += solved * job.method.seconds_per_megapixel
        seconds = _START_SECONDS + _fitting_seconds(job, capacity) + work / 1e6 / min(capacity.threads, len(tiles))
        return cls(
            crs=name_of(grid.crs),
            resolution=grid.resolution,
            height=grid.height,
            width=grid.width,
            area_km2=round(
                shapely.union_all([each.box for each in job.scene.windows if each]).area * grid.resolution**2 / 1e6, 3
            ),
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


def _memory(job: Job, capacity: Capacity, size: int) -> int:
    """Return a worker's peak in bytes: what it holds when idle, and the largest of its tasks on each thread."""
    tile = Window(0, 0, size, size) & job.scene.grid.window
    bands = len(job.scene.band_names)
    context = tile.grown(LIKELIHOODS[job.likelihood].halo if job.likelihood else 0)
    per_band_pixel = _LIKELIHOOD_BYTES_PER_BAND_PIXEL.get(str(job.likelihood), _DENSITY_BYTES_PER_BAND_PIXEL)
    predicting = job.scene.read_bytes(context) + context.area * bands * per_band_pixel * bool(job.likelihood)
    solving = tile.grown(HALO_GROWTH * job.method.halo).area * (_SOLVER_BYTES_PER_PIXEL + job.method.bytes_per_pixel)
    # Resampled imagery is kept, at up to four bytes a value.
    idle = _IDLE_BYTES + min(warp.KEPT_BYTES, 4 * bands * job.imaged_pixels) * job.scene.is_resampled
    idle += min(probability.KEPT_BYTES, 4 * job.imaged_pixels)
    fitting = 0
    if job.likelihood == "network":
        # JAX stays loaded after a fit.
        idle += _NETWORK_BYTES + (0 if job.model else FITTING_BYTES)
    elif job.likelihood and not job.model:
        windows = min(MOST_SAMPLES, math.ceil(2 * job.imaged_pixels / SAMPLE_SIZE**2))
        fitting = windows * (SAMPLE_SIZE + 2 * SAMPLE_MARGIN) ** 2 * 8 * (bands + 3)
        fitting += _BOOSTING_BYTES * (job.likelihood == "boosted")
    judging = (_JUDGING_BYTES[0] + _JUDGING_BYTES[1] * tile.area) * job.scene.is_resampled
    return idle + max(predicting, solving, fitting, judging) * math.ceil(capacity.threads / capacity.workers)


def _fitting_seconds(job: Job, capacity: Capacity) -> float:
    if job.model:
        return 0
    if job.likelihood == "network":
        return fitting_seconds(job, capacity.threads)
    return _BOOSTING_SECONDS * (job.likelihood == "boosted")
