"""The field's energy: unaries, contrast-sensitive Potts pairs and robust Pᴺ-Potts cliques, as one graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from energies.arrays import Bools, Floats
from energies.crf.cut import minimum_cut

TOLERATED = 0.1
"""The share of a clique that may dissent before the clique stops counting."""
COST_STEPS = 64


@dataclass(frozen=True)
class Consensus:
    """Cliques that favour one label.

    The paper's min(γ_max, γˡ + kˡ·dissenters) is γ_max less a reward γ_max − γˡ that shrinks with each dissenter. The
    rewards of the two labels never apply together, so each can have a node of its own in the graph.
    """

    members: sparse.csr_array
    """(clique, pixel)."""
    road: Bools
    reward: Floats
    """For each pixel of the clique."""

    @classmethod
    def of(cls, members: sparse.csr_array, log_odds: Floats, weights: Floats, truncation: float) -> "Consensus":
        """`log_odds` are the classifier's, that each clique is road."""
        rewards = weights * (truncation - np.logaddexp(0, [log_odds, -log_odds]))
        labels, cliques = np.nonzero(rewards > 0)
        return cls(members[cliques], labels == 1, rewards[labels, cliques])


def squared_differences(colours: Floats) -> tuple[Floats, Floats]:
    """To the pixel below, and to the one on the right."""
    below, right = (np.square(np.diff(colours, axis=axis)).sum(axis=-1) for axis in (0, 1))
    return below, right


def potts_weights(colours: Floats, contrast: float) -> tuple[Floats, Floats]:
    """`contrast` is the scene's root mean square difference between neighbours."""
    below, right = (np.exp(-each / np.float32(2 * contrast**2)) for each in squared_differences(colours))
    return below, right


def likeliest(log_odds: Floats, below: Floats, right: Floats, cliques: list[Consensus]) -> Bools:
    """The labelling of least energy, with costs rounded to 1/`COST_STEPS`."""
    pixels = log_odds.size
    width = log_odds.shape[1]
    along_rows = _whole(np.pad(right, ((0, 0), (0, 1)))).ravel()[:-1]
    half = sparse.diags_array(along_rows, offsets=1, shape=(pixels,) * 2, dtype=np.int32, format="csr")
    half += sparse.diags_array(_whole(below).ravel(), offsets=width, shape=(pixels,) * 2, dtype=np.int32)
    unaries = [_whole(-log_odds).ravel()]
    outward = []
    inward = []
    for each in cliques:
        dissent = _whole(each.reward / TOLERATED)
        reward = np.round(dissent * TOLERATED * np.diff(each.members.indptr)).astype(np.int64)
        unaries.append(np.where(each.road, -reward, reward))
        outward.append(sparse.diags_array(dissent * each.road, dtype=np.int32) @ each.members)
        inward.append(sparse.diags_array(dissent * ~each.road, dtype=np.int32) @ each.members)
    pair = half + half.T
    if cliques:
        nodes = sum(len(each.road) for each in cliques)
        upper = sparse.hstack([pair, sparse.vstack(inward).T.tocsr()], format="csr")
        lower = sparse.hstack([sparse.vstack(outward), sparse.csr_array((nodes, nodes), dtype=np.int32)], format="csr")
        pair = sparse.vstack([upper, lower], format="csr")
    return minimum_cut(np.concatenate(unaries), pair)[:pixels].reshape(log_odds.shape)


def _whole(costs: Floats) -> np.ndarray:
    return np.round(costs * COST_STEPS).astype(np.int32)
