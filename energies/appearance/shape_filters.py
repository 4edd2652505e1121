"""TextonBoost's shape filters: how often a word occurs in a rectangle near the pixel.

A filter is a row of (word, top, left, bottom, right), in steps of the words' lattice from the pixel's own.
"""

import numba
import numpy as np

from energies.appearance.words import WORDS, WORDS_PER_KIND
from energies.arrays import Floats, Ints

REACH = 12
_LONGEST_SIDE = 15


def random_filters(count: int, rng: np.random.Generator) -> Ints:
    """Sorted by word. Small and near ones are the likelier, and none counts beyond a byte."""
    sides = np.exp(rng.uniform(0, np.log(_LONGEST_SIDE + 1), (count, 2))).astype(int)
    centres = rng.normal(size=(count, 2)) * rng.choice([0.5, 2, 5], (count, 1))
    corners = np.clip(np.round(centres - (sides - 1) / 2).astype(int), -REACH, REACH + 1 - sides)
    return np.column_stack([np.sort(rng.integers(WORDS, size=count)), corners, corners + sides])


@numba.njit(cache=True, nogil=True)
def responses(words: Ints, filters: Ints, places: Ints) -> Ints:
    """(filter, place) at the (row, column) `places`."""
    found = np.empty((len(filters), len(places)), np.uint8)
    sums = _table_for(words)
    for number, (word, top, left, bottom, right) in enumerate(filters):
        if number == 0 or word != filters[number - 1, 0]:
            _integrate(words, word, sums)
        for at in range(len(places)):
            y = places[at, 0] + REACH
            x = places[at, 1] + REACH
            found[number, at] = (
                sums[y + bottom, x + right]
                - sums[y + top, x + right]
                - sums[y + bottom, x + left]
                + sums[y + top, x + left]
            )
    return found


@numba.njit(cache=True, nogil=True)
def votes(words: Ints, filters: Ints, thresholds: Ints, rises: Floats) -> Floats:
    """Everywhere, the sum of the `rises` of the filters that exceed their thresholds."""
    total = np.zeros(words.shape[1:], np.float32)
    sums = _table_for(words)
    for number, (word, top, left, bottom, right) in enumerate(filters):
        if number == 0 or word != filters[number - 1, 0]:
            _integrate(words, word, sums)
        threshold = np.uint8(thresholds[number])
        rise = rises[number]
        for row in range(len(total)):
            upper = sums[row + REACH + top]
            lower = sums[row + REACH + bottom]
            out = total[row]
            a = lower[REACH + right :]
            b = upper[REACH + right :]
            c = lower[REACH + left :]
            d = upper[REACH + left :]
            for at in range(len(out)):
                out[at] += rise if np.uint8(a[at] - b[at] - c[at] + d[at]) > threshold else np.float32(0)
    return total


@numba.njit(cache=True, nogil=True)
def _table_for(words: Ints) -> Ints:
    return np.zeros((words.shape[1] + 2 * REACH + 1, words.shape[2] + 2 * REACH + 1), np.uint8)


@numba.njit(cache=True, nogil=True)
def _integrate(words: Ints, word: int, sums: Ints) -> None:
    """The integral image of one word, modulo 256, which is enough for any count that fits a byte."""
    raster = words[word // WORDS_PER_KIND]
    for row in range(len(raster)):
        values = raster[row]
        above = sums[row + REACH, REACH + 1 :]
        out = sums[row + REACH + 1, REACH + 1 :]
        running = 0
        for at in range(len(values)):
            running += values[at] == word
            out[at] = above[at] + running
        out[len(values) :] = out[len(values) - 1]
    for row in range(len(raster) + REACH + 1, len(sums)):
        sums[row] = sums[row - 1]
