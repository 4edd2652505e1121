"""Networks of new roads that are too large for one task, such as a whole city's where there is no map.

Their links are filed by block. Each district of a fixed lattice then takes the chains that start in it, sees them among
their neighbours, and keeps what becomes of its own. So every link has one owner, whatever the run's partitions.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cluster.runs.journal import name_of, window_named
from cluster.stages.vectors.partitions import partitions_of
from energies.arrays import Arrays, Bools, Ints, part_of
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.lines import by_block
from roadgraph.topology import distinct_rows
from tiler.files import Files
from tiler.grid import Window

EVERYWHERE = Window(-(2**30), -(2**30), 2**30, 2**30)
MOST_LINKS = 250_000
"""A connected part with more links, which are a pixel long each, is divided among the districts."""

# In pixels. Chains that pass through one cell, or through two that touch, are neighbours.
_DISTRICT = 4096
_BLOCK = 1024
_CELL = 64
_AROUND = np.array(list(product((-1, 0, 1), repeat=2)))


@dataclass(frozen=True)
class Excerpt:
    """What one task sees of the skeleton."""

    skeleton: Skeleton
    own_steps: Ints | None = None
    """The ids of the links that the task owns, in both directions. None if it has whole parts, and owns all."""

    @property
    def is_whole(self) -> bool:
        return self.own_steps is None

    def owns(self, chain_ids: Ints) -> Bools:
        """Return which chains start with one of its own links."""
        return np.ones(len(chain_ids), bool) if self.own_steps is None else np.isin(chain_ids, self.own_steps)

    def own_part(self, remaining: Skeleton) -> Skeleton:
        """Return its own links, of those that remain of the skeleton."""
        return remaining if self.is_whole else remaining.with_links(self.owns(remaining.step_ids(remaining.links)))


@dataclass(frozen=True)
class Districts:
    """The large networks as one stage left them."""

    work: Files
    stage: str
    has_map: bool

    def store(self, skeleton: Skeleton, task: str) -> Arrays:
        """File a task's links, and return the entries of its summary by which `listed` finds them."""
        if not len(skeleton.links):
            return {}
        pixels = skeleton.vertices["pixel"]
        for block, links in by_block(pixels[skeleton.links[:, 0]], EVERYWHERE, _BLOCK).items():
            (self._folder(block) / task).write(skeleton.with_links(links).to_bytes())
        districts = by_block(pixels, EVERYWHERE, _DISTRICT)
        return {f"districts.{self.stage}.{name_of(district)}": np.array(True) for district in districts}

    def listed(self, summaries: Iterable[Arrays]) -> list[Window]:
        """Return the districts in which the tasks with these `summaries` filed links."""
        return sorted({window_named(name) for each in summaries for name in part_of(each, f"districts.{self.stage}")})

    def excerpt(self, district: Window) -> Excerpt:
        """Return the district's chains, their neighbours, and the neighbours of those. Each is whole, however long."""
        blocks: dict[Window, Skeleton] = {}
        wanted = set(district.grown(1).blocks(_BLOCK))
        while missing := wanted - blocks.keys():
            blocks |= {block: Skeleton.stored_in([self._folder(block)]) for block in missing}
            known = Skeleton.joined([blocks[block] for block in sorted(blocks)])
            inside = np.asarray(district.holds(known.vertices["pixel"])[known.links].any(axis=1))
            seen = _with_neighbours(known, _with_neighbours(known, _whole_chains(known, inside)))
            wanted = set(partitions_of(_cells_around(known, seen) * float(_CELL), _BLOCK))
        starts_here = district.holds(known.vertices["pixel"][known.chains.ends[:, 0]])
        own = known.links[starts_here[known.chains.chain_of_link]]
        return Excerpt(self._cropped(known, seen), known.step_ids(np.concatenate([own, own[:, ::-1]])))

    def _cropped(self, skeleton: Skeleton, links: Bools) -> Skeleton:
        """Where the network goes on unseen it is no dead end, and presumably reaches the map."""
        vertices = skeleton.vertices.copy()
        goes_on = skeleton.links[~links].ravel()
        vertices["open"][goes_on] = True
        vertices["anchored"][goes_on] |= self.has_map
        return replace(skeleton, vertices=vertices).with_links(links)

    def _folder(self, block: Window) -> Files:
        return self.work / "districts" / self.stage / name_of(block)


def _whole_chains(skeleton: Skeleton, links: Bools) -> Bools:
    """The links of each chain that has one of these."""
    chain = skeleton.chains.chain_of_link
    return np.isin(chain, chain[links])


def _with_neighbours(skeleton: Skeleton, links: Bools) -> Bools:
    around = _cells_around(skeleton, links)
    cell = distinct_rows(np.concatenate([around, skeleton.vertices["pixel"][skeleton.links[:, 0]] // _CELL]))[1]
    return _whole_chains(skeleton, np.isin(cell[len(around) :], cell[: len(around)]))


def _cells_around(skeleton: Skeleton, links: Bools) -> Ints:
    """The column and row of each cell in which one of these links starts, and of the eight around it."""
    cells = skeleton.vertices["pixel"][skeleton.links[links, 0]] // _CELL
    return np.asarray(cells[distinct_rows(cells)[0], None] + _AROUND).reshape(-1, 2)
