"""The nonlocal terms as convolution kernels K, such that the energy is ½ φ·(K ∗ φ)."""

import math

import numpy as np
from scipy import fft, ndimage

from energies.arrays import Floats
from energies.phasefield.prior import Prior, interaction

_SECOND_DIFFERENCE = [1.0, -2.0, 1.0]
_CENTRAL_DIFFERENCE = [-0.5, 0.0, 0.5]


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
    """Convolution by real FFT of fields of one shape, mirrored at their edges so that nothing wraps around."""

    def __init__(self, kernel: Floats, shape: tuple[int, ...], dtype: type[np.floating]) -> None:
        self._radius = radius = len(kernel) // 2
        height, width = (fft.next_fast_len(size + 2 * radius, real=True) for size in shape)
        self._multiplier = multiplier(kernel, (height, width)).astype(dtype)
        self._padding = (radius, height - shape[0] - radius), (radius, width - shape[1] - radius)

    def __call__(self, field: Floats) -> Floats:
        padded = np.pad(field, self._padding, mode="symmetric")
        spectrum = fft.rfft2(padded)
        spectrum *= self._multiplier
        # Axis by axis: `irfft2` would copy the spectrum, and transform the padding's rows too.
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[self._radius : self._radius + field.shape[0]]
        return np.asarray(fft.irfft(rows, padded.shape[1])[:, self._radius : self._radius + field.shape[1]])


def kernel_coordinates(radius: float) -> tuple[Floats, Floats]:
    steps = np.arange(-math.ceil(radius), math.ceil(radius) + 1.0)
    return steps[:, None], steps[None, :]


def _difference(raster: Floats, stencil: list[float], axis: int) -> Floats:
    return np.asarray(ndimage.correlate1d(raster, stencil, axis, mode="constant"))
