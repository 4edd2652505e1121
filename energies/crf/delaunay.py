"""Constrained Delaunay triangulation: Qhull's, with each missing constraint flipped in by Sloan's method."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import Delaunay

from energies.arrays import Floats, Ints

Edge = tuple[int, int]


def constrained_edges(points: Floats, constraints: Ints) -> Ints:
    """The edges, lower vertex first. No three points may be in line. A constraint that crosses another is left out."""
    if len(points) < 4:
        return np.column_stack(np.triu_indices(len(points), 1))
    mesh = _Mesh(points)
    for start, end in constraints.tolist():
        mesh.constrain(start, end)
    return np.array(sorted({(min(edge), max(edge)) for edge in mesh.apex}))


class _Mesh:
    def __init__(self, points: Floats) -> None:
        self._points: list[complex] = (points[:, 0] + 1j * points[:, 1]).tolist()
        self._fixed: set[frozenset[int]] = set()
        self._around: list[set[int]] = [set() for _ in points]
        self.apex: dict[Edge, int] = {}
        """The third vertex of the triangle on the left of each edge."""
        for a, b, c in Delaunay(points - points.mean(axis=0)).simplices.tolist():
            self._add(*((a, b, c) if self._turn(a, b, c) > 0 else (a, c, b)))

    def constrain(self, start: int, end: int) -> None:
        crossed = deque(self._crossed_by(start, end))
        made = []
        if any(frozenset(edge) in self._fixed for edge in crossed):
            return
        while crossed:
            a, b = crossed.popleft()
            if not self._cross((a, b), (self.apex[a, b], self.apex[b, a])):
                crossed.append((a, b))
            elif self._cross(flipped := self._flip(a, b), (start, end)):
                crossed.append(flipped)
            else:
                made.append(flipped)
        self._fixed.add(frozenset((start, end)))
        self._relax(made)

    def _crossed_by(self, start: int, end: int) -> Iterator[Edge]:
        facing = ((b, self.apex[start, b]) for b in self._around[start] if (start, b) in self.apex)
        edge = next((edge for edge in facing if self._cross(edge, (start, end))), None)
        while edge:
            yield edge
            right, left = edge
            beyond = self.apex[left, right]
            edge = None if beyond == end else (right, beyond) if self._turn(start, end, beyond) > 0 else (beyond, left)

    def _relax(self, edges: Iterable[Edge]) -> None:
        """Flip until no free edge has a vertex inside the circle of the triangle opposite."""
        pending = list(edges)
        while pending:
            a, b = pending.pop()
            if (a, b) in self.apex and (b, a) in self.apex and frozenset((a, b)) not in self._fixed:
                c = self.apex[a, b]
                d = self.apex[b, a]
                pa, pb, pc = (self._points[each] - self._points[d] for each in (a, b, c))
                if (
                    sum(
                        abs(p) ** 2 * (q.conjugate() * r).imag for p, q, r in ((pa, pb, pc), (pb, pc, pa), (pc, pa, pb))
                    )
                    > 0
                ):
                    self._flip(a, b)
                    pending += [(a, c), (c, b), (b, d), (d, a)]

    def _flip(self, a: int, b: int) -> Edge:
        c = self.apex.pop((a, b))
        d = self.apex.pop((b, a))
        self._add(a, d, c)
        self._add(b, c, d)
        return c, d

    def _add(self, a: int, b: int, c: int) -> None:
        for first, second, third in ((a, b, c), (b, c, a), (c, a, b)):
            self.apex[first, second] = third
            self._around[first].add(second)

    def _cross(self, one: Edge, other: Edge) -> bool:
        return not set(one) & set(other) and all(
            self._turn(*line, ends[0]) * self._turn(*line, ends[1]) < 0 for line, ends in ((one, other), (other, one))
        )

    def _turn(self, a: int, b: int, c: int) -> float:
        return ((self._points[b] - self._points[a]).conjugate() * (self._points[c] - self._points[a])).imag
