"""The nonlocal terms as convolution kernels K, such that the energy is ½ φ·(K ∗ φ)."""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import fft, ndimage

from energies.arrays import Floats
from energies.phasefield.prior import Prior, interaction

_SECOND_DIFFERENCE = [1.0, -2.0, 1.0]
_CENTRAL_DIFFERENCE = [-0.5, 0.0, 0.5]
# With its margins. For a long kernel a block is larger, or it would be mostly margin.
_BLOCK_SIDE = 512
_BLOCK_RADII = 8


def standard_kernel(prior: Prior) -> Floats:
    """E_S = −β/2 ∬ ∇φ·∇φ′ Ψ, summed by parts: K = β ∇²Ψ."""
    y, x = kernel_coordinates(prior.reach)
    return prior.beta * laplacian(interaction(np.hypot(x, y) / prior.d))


def laplacian(kernel: Floats) -> Floats:
    return _difference(kernel, _SECOND_DIFFERENCE, 0) + _difference(kernel, _SECOND_DIFFERENCE, 1)


def linear_kernel(prior: Prior) -> Floats:
    """E_L = −β₂/2 ∬ (∇φ × r)(∇φ′ × r) Ψ, summed by parts: K = β₂ (∂ₓₓ y²Ψ + ∂ᵧᵧ x²Ψ − 2 ∂ₓᵧ xyΨ)."""
    y, x = kernel_coordinates(prior.reach)
    psi = interaction(np.hypot(x, y) / prior.d2)
    straight = _difference(y * y * psi, _SECOND_DIFFERENCE, 1) + _difference(x * x * psi, _SECOND_DIFFERENCE, 0)
    mixed = _difference(_difference(x * y * psi, _CENTRAL_DIFFERENCE, 0), _CENTRAL_DIFFERENCE, 1)
    return prior.beta2 * (straight - 2 * mixed)


def multiplier(kernel: Floats, shape: tuple[int, int]) -> Floats:
    """The real-FFT multiplier of a centred, even kernel, on a periodic grid at least as large as it."""
    radius = len(kernel) // 2
    placed = np.zeros(shape)
    placed[: len(kernel), : len(kernel)] = kernel
    return np.asarray(fft.rfft2(np.roll(placed, (-radius, -radius), (0, 1))).real)


class MirroredConvolution:
    """Convolution by real FFT of fields of one shape, mirrored at their edges so that nothing wraps around.

    It goes block by block: a block's transforms stay in the processor's cache, and one that is not needed is skipped.
    """

    def __init__(self, kernel: Floats, shape: tuple[int, ...], dtype: type[np.floating]) -> None:
        self._radius = len(kernel) // 2
        longest = max(_BLOCK_SIDE - 2 * self._radius, _BLOCK_RADII * self._radius)
        sides = [math.ceil(size / math.ceil(size / longest)) for size in shape]
        self._rows, self._columns = (
            [slice(start, min(start + side, size)) for start in range(0, size, side)]
            for side, size in zip(sides, shape, strict=True)
        )
        height, width = (fft.next_fast_len(side + 2 * self._radius, real=True) for side in sides)
        self._block_shape = (height, width)
        self._multiplier = multiplier(kernel, self._block_shape).astype(dtype)

    def __call__(self, field: Floats) -> Floats:
        result = np.empty_like(field)
        for part, values in self.by_blocks(field):
            result[part] = values
        return result

    def by_blocks(
        self, field: Floats, is_needed: Callable[[slice, slice], bool] = lambda rows, columns: True
    ) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        """Yield the rows and columns of each block that is needed, and the convolution there."""
        radius = self._radius
        for rows, columns in product(self._rows, self._columns):
            if is_needed(rows, columns):
                spectrum = fft.rfft2(self._surroundings(field, rows, columns))
                spectrum *= self._multiplier
                # Axis by axis: `irfft2` would copy the spectrum, and transform the padding's rows too.
                own_rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[radius : radius + rows.stop - rows.start]
                values = fft.irfft(own_rows, self._block_shape[1])
                yield (rows, columns), values[:, radius : radius + columns.stop - columns.start]

    def _surroundings(self, field: Floats, rows: slice, columns: slice) -> Floats:
        """Return the block with a radius before it and at least one after, mirrored beyond the field."""
        inside = []
        beyond = []
        for span, length, size in zip((rows, columns), self._block_shape, field.shape, strict=True):
            first = span.start - self._radius
            inside.append(slice(max(first, 0), first + length))
            beyond.append((max(-first, 0), max(first + length - size, 0)))
        block = field[tuple(inside)]
        return np.pad(block, beyond, mode="symmetric") if np.any(beyond) else block


def kernel_coordinates(radius: float) -> tuple[Floats, Floats]:
    steps = np.arange(-math.ceil(radius), math.ceil(radius) + 1.0)
    return steps[:, None], steps[None, :]


def _difference(raster: Floats, stencil: list[float], axis: int) -> Floats:
    return np.asarray(ndimage.correlate1d(raster, stencil, axis, mode="constant"))
