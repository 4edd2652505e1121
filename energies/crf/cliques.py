"""Road and background cliques from centrelines and superpixels, and what the classifier sees of them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from energies.appearance.words import WORDS
from energies.arrays import Floats, Ints
from energies.crf.segments import Segments

BACKGROUND, SUPERPIXEL, SEGMENT, JUNCTION = range(4)


@dataclass(frozen=True)
class Cliques:
    members: sparse.csr_array
    """(clique, pixel)."""
    kind: Ints

    @classmethod
    def of(cls, superpixels: Ints, segments: Segments, ribbons: Ints, probability: Floats, cell: Ints) -> "Cliques":
        """At three scales. `ribbons` numbers the segment that each pixel lies along, or is −1."""
        from skimage.measure import label

        on_ribbon = ribbons >= 0
        sizes = np.bincount(superpixels.ravel())

        def mostly(raster: np.ndarray) -> np.ndarray:
            return np.asarray((np.bincount(superpixels.ravel(), raster.ravel()) > sizes / 2)[superpixels])

        # Of a superpixel that a ribbon only crosses, such as a tree's crown, it takes its own part.
        explained = mostly(on_ribbon) | on_ribbon
        road = explained | mostly(probability)
        pixels = np.flatnonzero(road)
        fine = np.unique(superpixels.ravel()[pixels], return_inverse=True)[1]
        by_superpixel = _incidence(fine, pixels, road.size)
        along = on_ribbon.ravel()[pixels]
        votes = sparse.csr_array(
            (np.ones(along.sum()), (fine[along], ribbons.ravel()[pixels[along]])),
            shape=(by_superpixel.shape[0], len(segments.ends) + 1),
        )
        owned = np.unique(fine[explained.ravel()[pixels]])
        owner = votes[owned].argmax(axis=1) if len(owned) else owned
        by_segment = _incidence(owner, owned, by_superpixel.shape[0], len(segments.ends)) @ by_superpixel
        meeting = _incidence(segments.ends.ravel(), np.arange(segments.ends.size) // 2, len(segments.ends))
        by_junction = meeting[np.diff(meeting.indptr) > 1] @ by_segment
        pieces = label(np.where(road, -1, cell - cell.min()), background=-1, connectivity=1).ravel()
        background = _incidence(pieces[pieces > 0] - 1, np.flatnonzero(pieces), road.size)
        scales = background, by_superpixel, by_segment, by_junction
        members = sparse.vstack(scales, format="csr")
        kind = np.repeat([BACKGROUND, SUPERPIXEL, SEGMENT, JUNCTION], [each.shape[0] for each in scales])
        filled = np.diff(members.indptr) > 0
        return cls(members[filled], kind[filled])

    @property
    def sizes(self) -> Ints:
        return np.diff(self.members.indptr)

    @property
    def weights(self) -> Floats:
        """A background clique is the same at all three scales."""
        return np.where(self.kind == BACKGROUND, 3.0, 1.0)

    def mean(self, raster: np.ndarray) -> Floats:
        return np.asarray(self.members @ raster.ravel().astype(float) / self.sizes)

    def features(self, words: Ints, log_odds: Floats) -> Ints:
        """(feature, clique) in bytes: the normalised histograms of words, then the likelihood, size and kind."""
        kinds = len(words)
        pixels = log_odds.size
        starts = np.arange(0, kinds * pixels + 1, kinds, dtype=np.int32)
        listed = words.reshape(kinds, -1).T.astype(np.int32).ravel()
        counts = self.members @ sparse.csr_array((np.ones(len(listed), np.int32), listed, starts), (pixels, WORDS))
        counts.data = (255 * np.sqrt(counts.data / np.repeat(self.sizes, np.diff(counts.indptr)))).astype(np.uint8)
        others = [128 + 10 * self.mean(log_odds), 255 * self.mean(log_odds > 0), 12 * np.log2(self.sizes), self.kind]
        return np.vstack([counts.T.toarray(order="C"), np.clip(others, 0, 255).astype(np.uint8)])


def ribbons_of(segments: Segments, shape: tuple[int, ...], radius: float) -> Ints:
    """For each pixel within `radius` of a segment the nearest one's number, else −1."""
    drawn = np.full(shape, -1, np.int32)
    pixels, owner = segments.pixels()
    if not len(owner):
        return drawn
    drawn[*pixels.T] = owner
    distance, nearest = ndimage.distance_transform_edt(drawn < 0, return_indices=True)
    return np.where(distance <= radius, drawn[*nearest], -1)


def _incidence(groups: Ints, items: Ints, item_count: int, group_count: int | None = None) -> sparse.csr_array:
    shape = int(groups.max(initial=-1)) + 1 if group_count is None else group_count, item_count
    return sparse.csr_array((np.ones(len(items), np.int8), (groups.astype(np.int32), items.astype(np.int32))), shape)
