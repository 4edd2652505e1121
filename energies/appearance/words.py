"""Visual words: each kind of descriptor, quantised by k-means."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from energies.appearance.colours import Colours
from energies.arrays import Arrays, Floats, Ints, imaged, part_of, under

WORDS_PER_KIND = 150
KINDS = 4
WORDS = KINDS * WORDS_PER_KIND
STEP = 2
"""Pixels from one word to the next. An image's edges must lie on multiples of it."""
REACH = 24
"""In pixels: no word depends on anything farther away."""
_TRAINING_DESCRIPTORS = 15_000
_MOST_IMAGES = 6
_ROWS_AT_ONCE = 8


@dataclass(frozen=True)
class Vocabulary:
    colours: Colours
    centres: Arrays

    @classmethod
    def fit(cls, images: Sequence[Floats], roles: Sequence[str], seed: int) -> Self:
        from energies.appearance import descriptors

        colours = Colours.of(images, roles)
        rng = np.random.default_rng(seed)
        images = sorted(images, key=lambda image: -imaged(image).sum())[:_MOST_IMAGES]
        pictures = [descriptors.Picture(colours.rgb(image), colours.lab(image)) for image in images]
        rows = slice(None, None, 7)
        centres = {}
        seen = [imaged(image)[::STEP, ::STEP][rows] for image in images]
        for name, kind in descriptors.KINDS.items():
            found = np.concatenate([kind(each)(rows)[mask] for each, mask in zip(pictures, seen, strict=True)])
            centres[name] = _centres(found[rng.integers(len(found), size=_TRAINING_DESCRIPTORS)], seed)
        return cls(colours, centres)

    def words(self, image: Floats) -> Ints:
        """(kind, row, column) at every second pixel. The kinds' words are numbered one after the other."""
        from energies.appearance import descriptors

        picture = descriptors.Picture(self.colours.rgb(image), self.colours.lab(image))
        words = np.empty((KINDS, image.shape[0] // STEP, image.shape[1] // STEP), np.int16)
        for number, (name, kind) in enumerate(descriptors.KINDS.items()):
            describe = kind(picture)
            centres = self.centres[name]
            for top in range(0, words.shape[1], _ROWS_AT_ONCE):
                values = describe(rows := slice(top, top + _ROWS_AT_ONCE))
                nearness = values.reshape(-1, values.shape[-1]) @ centres.T - np.square(centres).sum(axis=1) / 2
                words[number, rows] = nearness.argmax(axis=1).reshape(values.shape[:2]) + number * WORDS_PER_KIND
        return words

    def to_arrays(self) -> dict[str, np.ndarray]:
        return under("colours", asdict(self.colours)) | under("centres", self.centres)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(Colours(**part_of(arrays, "colours")), part_of(arrays, "centres"))


def _centres(descriptors: Floats, seed: int) -> Floats:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = KMeans(WORDS_PER_KIND, init="random", n_init=1, max_iter=15, random_state=seed).fit(descriptors)
    return np.asarray(np.round(found.cluster_centers_), np.float32)
