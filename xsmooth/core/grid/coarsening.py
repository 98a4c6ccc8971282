"""Ever coarser graphs of a domain, for multigrid.

Nodes merge in pairs along each axis, but only through links, so no coarse node straddles a wall.
A node merges only along the axes on which it is narrowest, which keeps relaxation effective near
the poles and wherever else cells are far from square.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from xsmooth.core.arrays import Floats
from xsmooth.core.grid.domain import Domain, Graph, Links, Nodes, remembered

COARSEST = 300
"""A graph of this many nodes is coarse enough."""


@dataclass(frozen=True)
class Level:
    graph: Graph
    interpolation: sparse.csr_array | None
    """From the next coarser level, if there is one."""


@dataclass
class _Blocks:
    """The block of cells that each node stands for. Each array has a row for each axis."""

    corner: Nodes
    """The index of one of its cells."""
    depth: np.ndarray
    """How often it has doubled."""
    width: np.ndarray

    @classmethod
    def of(cls, domain: Domain) -> "_Blocks":
        grid = domain.grid
        indices = np.indices(grid.shape, dtype=np.int32, sparse=True)
        corner = np.array([domain.gather(index) for index in indices])
        width = [domain.gather(grid.widths(axis).astype(np.float32)) for axis in range(grid.ndim)]
        return cls(corner, np.zeros(corner.shape, np.int8), np.array(width))

    def grow(self, shape: tuple[int, ...]) -> bool:
        """Double each block along its narrowest axes. Return whether any could."""
        limits = np.array([(size - 1).bit_length() for size in shape], np.int8)
        self.width[self.depth >= limits[:, None]] = np.inf
        narrow = self.width < 1.7 * self.width.min(axis=0)
        self.depth += narrow
        self.width *= 1 + narrow.view(np.int8)
        return bool(narrow.any())

    def joins(self, axis: int, links: Links) -> np.ndarray:
        """Return which links have both ends in one block."""
        corner, depth = self.corner[axis], self.depth[axis]
        shared = np.minimum(depth[links.first], depth[links.second])
        return (corner[links.first] ^ corner[links.second]) >> shared == 0

    def merge(self, parent: Nodes, count: int) -> "_Blocks":
        member = np.empty(count, np.int32)
        member[parent] = np.arange(parent.size, dtype=np.int32)
        return _Blocks(*(part.take(member, 1) for part in (self.corner, self.depth, self.width)))


@remembered
def coarsen(domain: Domain) -> list[Level]:
    """Return the levels of `domain`, finest first. A chain needs only one."""
    levels: list[Level] = []
    graph, links, blocks = domain.graph, domain.links(), _Blocks.of(domain)
    is_chain = max(domain.grid.shape) == domain.grid.size
    while not is_chain and graph.mass.size > COARSEST and blocks.grow(domain.grid.shape):
        joined = [blocks.joins(axis, link) for axis, link in enumerate(links)]
        count, parent = _merge(graph.mass.size, links, joined)
        if count > 0.8 * graph.mass.size:  # Not worth a level: let the blocks grow further.
            continue
        interpolation, links = _transfer(parent, count, links, joined)
        levels.append(Level(graph, interpolation))
        graph = Graph.linking(np.bincount(parent, graph.mass), links)
        blocks = blocks.merge(parent, count)
    return [*levels, Level(graph, None)]


def _merge(size: int, links: list[Links], joined: list[np.ndarray]) -> tuple[int, Nodes]:
    """Return the number of coarse nodes, and the one that each fine node belongs to."""
    first = np.concatenate([link.first[inner] for link, inner in zip(links, joined, strict=True)])
    second = np.concatenate([link.second[inner] for link, inner in zip(links, joined, strict=True)])
    inner = Links(first, second, np.ones(first.size)).matrix(size)
    return csgraph.connected_components(inner, directed=False)


def _transfer(
    parent: Nodes, count: int, links: list[Links], joined: list[np.ndarray]
) -> tuple[sparse.csr_array, list[Links]]:
    """Return linear interpolation from the coarse nodes, and the links between them."""
    size = parent.size
    own = np.ones(size)
    interpolation = sparse.csr_array((size, count))
    coarse_links = []
    for link, inner in zip(links, joined, strict=True):
        span = np.ones(count)  # In fine nodes, along this axis.
        span[parent[link.first[inner]]] = 2
        outer = np.flatnonzero(parent[link.first] != parent[link.second])
        first, second, conductance = link.first[outer], link.second[outer], link.conductance[outer]
        distance = (span[parent[first]] + span[parent[second]]) / 2
        coarse_links.append(_combine(parent[first], parent[second], conductance / distance, count))

        node, beyond = np.concatenate([first, second]), parent[np.concatenate([second, first])]
        offset = (span[parent[node]] - 1) / 2
        share = _shares(node, np.tile(conductance, 2)) * offset / np.tile(distance, 2)
        interpolation += sparse.csr_array((share, (node, beyond)), shape=(size, count))
        own -= np.bincount(node, share, size)
    rows = np.arange(size + 1, dtype=np.int32)
    return interpolation + sparse.csr_array((own, parent, rows), shape=(size, count)), coarse_links


def _shares(node: Nodes, conductance: Floats) -> Floats:
    return conductance / np.bincount(node, conductance)[node]


def _combine(first: Nodes, second: Nodes, conductance: Floats, size: int) -> Links:
    """Add up the links that join the same two nodes."""
    summed = Links(first, second, conductance).matrix(size).tocoo()
    return Links(summed.row, summed.col, summed.data)
