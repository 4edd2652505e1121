"""Keeping a map connected while links are taken out of it."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from energies.arrays import Bools, Floats, Ints
from energies.graphs import components


def needed_links(staying: Ints, leaving: Ints, confidence: Floats) -> Bools:
    """Which of the `leaving` links must stay so that roads which were connected still are: the least surely gone."""
    needed = np.zeros(len(leaving), bool)
    if not len(leaving) or not len(staying):
        return needed
    part = components(staying, int(max(staying.max(), leaving.max())) + 1)
    inhabited = np.bincount(part[staying[:, 0]], minlength=part.max() + 1) > 0
    joins = part[leaving]
    forest = DisjointSet(np.unique(part[leaving]))
    for link in np.argsort(confidence, kind="stable"):
        needed[link] = forest.merge(*joins[link])
    # That forest spans everything. Its branches that lead to no staying road can go after all.
    while True:
        bare = ~inhabited & (np.bincount(joins[needed].ravel(), minlength=len(inhabited)) == 1)
        if not (spare := needed & bare[joins].any(axis=1)).any():
            return needed
        needed &= ~spare
