"""The exact minimum of Σ unaryᵢ·xᵢ + Σ pairᵢⱼ·[xᵢ = 1 and xⱼ = 0] over binary x, for whole-number costs."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from energies.arrays import Bools, Ints

# SciPy's flows are 32-bit, an arc's residual is the sum of two capacities, and an overflow passes in silence.
_LARGEST_CAPACITY = 2**30 - 1
_SWEEPS = 3


def minimum_cut(unary: Ints, pair: sparse.csr_array) -> Bools:
    """Of all minima, the one with the fewest ones: it is unique, so no order of the nodes can change it."""
    labels = np.zeros(len(unary), bool)
    free = np.arange(len(unary))
    unary = unary.astype(np.int64)
    while True:
        surely, possibly = _bounds(unary, pair)
        labels[free[surely]] = True
        still = np.flatnonzero(possibly & ~surely)
        unary = (unary + pair @ (~possibly).astype(np.int64) - pair.T @ surely.astype(np.int64))[still]
        shrunk = len(still) < 0.95 * len(free)
        pair = pair[still][:, still]
        free = free[still]
        if not shrunk:
            break
    if len(free):
        labels[free] = _by_flow(unary, pair)
    return labels


def _bounds(unary: Ints, pair: sparse.csr_array) -> tuple[Bools, Bools]:
    """Most nodes are decided whatever their neighbours do, and the flow is far quicker without them.

    Setting a node costs less with every other that is set. So one that gains beside the sure ones alone is sure too.
    """
    alone = unary + pair @ np.ones(len(unary), np.int64)

    def gains(others: Bools) -> Bools:
        ones = others.astype(np.int64)
        return np.asarray(alone < pair @ ones + pair.T @ ones)

    surely = alone < 0
    possibly = np.ones(len(unary), bool)
    for _ in range(_SWEEPS):
        surely = gains(surely)
        possibly = gains(possibly)
    return surely, possibly


def _by_flow(unary: Ints, pair: sparse.csr_array) -> Bools:
    if max(np.abs(unary).max(), pair.data.max(initial=0)) > _LARGEST_CAPACITY:
        raise OverflowError("A cost is too large for the graph cut.")
    source = len(unary)
    sink = len(unary) + 1
    arcs = pair.tocoo()
    nodes = np.arange(len(unary))
    wanted = unary < 0
    tails = np.concatenate([arcs.row, np.where(wanted, source, nodes)]).astype(np.int32)
    heads = np.concatenate([arcs.col, np.where(wanted, nodes, sink)]).astype(np.int32)
    capacities = np.concatenate([arcs.data, np.abs(unary)]).astype(np.int32)
    graph = sparse.csr_array((capacities, (tails, heads)), shape=(sink + 1,) * 2)
    residual = (graph - maximum_flow(graph, source, sink).flow) > 0
    return np.isin(nodes, breadth_first_order(residual, source, return_predecessors=False))
