"""How well the points of a map, or another image, match an image under each small shift.

A match surface is indexed (row shift + reach, column shift + reach). Surfaces of neighbouring windows can be added.
"""

import numpy as np
from scipy import fft, ndimage
from scipy.cluster.vq import vq

from energies.arrays import Floats, Ints, imaged
from energies.blurring import gaussian_blur

_LEVELS = 8
_MOST_POINTS = 3000


def match_probability(probability: Floats, pixels: Ints, reach: int) -> Floats:
    """The summed probability under the shifted (row, column) `pixels`, which lie `reach` or more from the edge."""
    # Smoothed, the plateau on a wide road gets a peak in its middle.
    smooth = gaussian_blur(np.nan_to_num(probability), 2.0)
    under, weight = _under_shifts(smooth, pixels, reach, np.isfinite(probability))
    return np.asarray(weight * under.sum(axis=-1, dtype=float))


def match_appearance(image: Floats, pixels: Ints, reach: int, road_width: float) -> Floats:
    """Before anything is learned: how much the shifted pixels look alike, and unlike their surroundings."""
    seen = imaged(image)
    if not seen.any():
        return np.zeros((2 * reach + 1,) * 2)
    classes = _appearance_classes(np.where(seen[..., None], image, image[seen].mean(axis=0)), seen, road_width)
    under, weight = _under_shifts(classes, pixels, reach, seen)
    counts = np.apply_along_axis(np.bincount, -1, under, minlength=_LEVELS**2) + 0.5
    shares = counts / counts.sum(axis=-1, keepdims=True)
    usual = counts.sum(axis=(0, 1)) / counts.sum()
    return np.asarray(weight * under.shape[-1] * (shares * np.log(shares / usual)).sum(axis=-1))


def match_images(image: Floats, other: Floats, reach: int) -> Floats:
    """How well the edges of two images of (row, column, band) line up, with `other` read at each shift.

    Only the directions of the edges count, and not which side is brighter, so season and sensor matter little.
    """
    size = [fft.next_fast_len(each + reach) for each in image.shape[:2]]
    ours, theirs = (fft.fft2(_edge_directions(each), size) for each in (image, other))
    surface = np.roll(fft.ifft2(ours.conj() * theirs).real, (reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]
    # A long edge matches itself all along its length, which only the broad part of the surface holds.
    return np.asarray(surface - ndimage.gaussian_filter(surface, 6), np.float32)


def _edge_directions(image: Floats) -> np.ndarray:
    """Complex numbers at twice the angle of each pixel's slope. They are of size 1 on a clear edge, and 0 on none."""
    brightness = image.mean(axis=-1)
    down, right = (np.nan_to_num(ndimage.gaussian_filter(brightness, 1.2, order)) for order in ((1, 0), (0, 1)))
    doubled = (right + 1j * down) ** 2
    directions = doubled / (np.abs(doubled) + np.abs(doubled).mean() + 1e-30)
    return np.asarray(directions - directions.mean())


def best_shift(surface: Floats) -> Floats:
    """(x, y) in pixels: the centroid of the peak's top. It is zero unless the peak stands clear of no shift."""
    reach = len(surface) // 2
    if surface.max() <= surface.min():
        return np.zeros(2)
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    # Along a lone straight road every shift matches alike: prefer the smallest.
    score = (surface - surface.min()) / np.ptp(surface) - 0.2 * np.hypot(rows, columns) / reach
    top = np.maximum(score - (score.max() - 0.15), 0)
    peaks = ndimage.label(top > 0)[0]
    top *= peaks == peaks.flat[score.argmax()]
    if score[reach, reach] >= score.max() - 0.1:
        return np.zeros(2)
    return np.array([np.average(columns, weights=top), np.average(rows, weights=top)])


def _under_shifts(raster: np.ndarray, pixels: Ints, reach: int, seen: np.ndarray) -> tuple[np.ndarray, int]:
    """(row shift, column shift, point) for the pixels that stay on the imagery, and how many each stands for."""
    clear = seen if seen.all() else ndimage.minimum_filter(seen, 2 * reach + 1)
    pixels = pixels[clear[*pixels.T]]
    thinning = len(pixels) // _MOST_POINTS + 1
    squares = np.lib.stride_tricks.sliding_window_view(raster, (2 * reach + 1,) * 2)
    return np.ascontiguousarray(squares[*(pixels[::thinning] - reach).T].transpose(1, 2, 0)), thinning


def _appearance_classes(image: Floats, seen: np.ndarray, road_width: float) -> Ints:
    """Joint quantiles of brightness and texture at the road's scale, or of colour and texture."""
    scaled = (image - image[seen].mean(axis=0)) / (image[seen].std(axis=0) + 1e-9)
    blur = road_width / 5
    colour = ndimage.gaussian_filter(scaled, (blur, blur, 0))
    texture = ndimage.gaussian_filter(ndimage.gaussian_gradient_magnitude(scaled.mean(axis=-1), blur / 2), blur)
    levels = np.searchsorted(np.quantile(texture[seen], np.linspace(0, 1, _LEVELS + 1)[1:-1] ** 1.5), texture)
    return np.asarray(_colour_classes(colour, seen) * _LEVELS + levels, np.uint8)


def _colour_classes(colour: Floats, seen: np.ndarray) -> Ints:
    from sklearn.cluster import KMeans

    pixels = colour[seen][:: max(1, int(seen.sum()) // 5000)].astype(float)
    # Whitened, faint differences of hue count as much as large ones of brightness.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(pixels.T, bias=True)))
    whitening = axes / np.sqrt(variances + 0.01)
    distinct = np.unique(pixels @ whitening, axis=0)
    centres = KMeans(min(_LEVELS, len(distinct)), n_init=1, random_state=0).fit(distinct).cluster_centers_
    return np.asarray(vq(colour.reshape(-1, colour.shape[-1]) @ whitening, centres)[0].reshape(seen.shape))
