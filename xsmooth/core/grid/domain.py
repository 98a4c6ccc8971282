"""The cells inside a mask, as a graph: the finite-volume Laplacian with no flow out of it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.grid.geometry import Grid

Nodes = NDArray[np.int32]
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Links:
    """Pairs of nodes that share a face across one axis, and the conductance of that face."""

    first: Nodes
    second: Nodes
    conductance: Floats

    def matrix(self, size: int) -> sparse.csr_array:
        return sparse.csr_array((self.conductance, (self.first, self.second)), shape=(size, size))


@dataclass(frozen=True)
class Graph:
    """Nodes with masses M and links, whose stiffness matrix K gives the Laplacian −M⁻¹K."""

    mass: Floats
    adjacency: sparse.csr_array

    @classmethod
    def linking(cls, mass: np.ndarray, links: list[Links]) -> "Graph":
        one_way = sum((link.matrix(mass.size) for link in links[1:]), links[0].matrix(mass.size))
        return cls(mass, one_way + one_way.T)

    @cached_property
    def degree(self) -> Floats:
        return self.adjacency @ np.ones(self.mass.size)

    @property
    def stiffness(self) -> sparse.csr_array:
        return (sparse.diags_array(self.degree) - self.adjacency).tocsr()

    def roughen(self, fields: Floats) -> Floats:
        """Apply M⁻¹K to each row of `fields`."""
        return (self.degree * fields - (self.adjacency @ fields.T).T) / self.mass


class Domain:
    """The cells of a grid that lie inside a mask, numbered as nodes in C order.

    What depends only on the shape of the domain is kept here, and serves every map on it.
    """

    def __init__(self, grid: Grid, inside: Bools | None = None) -> None:
        self.grid = grid
        self.inside = None if inside is None or inside.all() else inside
        self.size = grid.size if self.inside is None else int(self.inside.sum())
        self.memory: dict[Hashable, Any] = {}

    def has_mask(self, inside: Bools | None) -> bool:
        if self.inside is None or inside is None:
            return self.inside is None and (inside is None or bool(inside.all()))
        return np.array_equal(self.inside, inside)

    def gather(self, cells: np.ndarray) -> np.ndarray:
        """Take the nodes from an array whose last axes broadcast to the grid."""
        leading = cells.shape[: cells.ndim - self.grid.ndim]
        if cells.shape != leading + self.grid.shape:
            cells = np.broadcast_to(cells, leading + self.grid.shape)
        return cells.reshape(*leading, -1) if self.inside is None else cells[..., self.inside]

    def scatter(self, nodes: np.ndarray, outside: float = np.nan) -> np.ndarray:
        """Put nodes back on the grid."""
        shape = nodes.shape[:-1] + self.grid.shape
        if self.inside is None:
            return nodes.reshape(shape)
        cells = np.full(shape, outside, nodes.dtype)
        cells[..., self.inside] = nodes
        return cells

    @cached_property
    def mass(self) -> Floats:
        """The volume of each node. If all are alike, this takes no memory."""
        volumes = self.grid.volumes()
        if volumes.size == 1:
            return np.broadcast_to(volumes.ravel(), self.size)
        return np.array(self.gather(volumes))

    def links(self) -> list[Links]:
        """Return the links across each axis."""
        nodes = self.scatter(np.arange(self.size, dtype=np.int32), outside=-1)
        links = []
        for axis in range(self.grid.ndim):
            following = np.roll(nodes, -1, axis)
            conductance = np.broadcast_to(self.grid.conductances(axis), nodes.shape)
            linked = (nodes >= 0) & (following >= 0) & (conductance > 0)
            links.append(Links(nodes[linked], following[linked], conductance[linked]))
        return links

    @cached_property
    def graph(self) -> Graph:
        return Graph.linking(np.array(self.mass), self.links())

    @cached_property
    def basins(self) -> tuple[int, Nodes]:
        """How many parts the mask cuts the domain into, and the part that each node is in."""
        if self.inside is None:
            return 1, np.broadcast_to(np.int32(0), self.size)
        return csgraph.connected_components(self.graph.adjacency, directed=False)

    def basin_sums(self, values: np.ndarray) -> Floats:
        """Return at each node the sum of `values` over its basin, ready to broadcast."""
        count, basin = self.basins
        if count == 1:
            return values.sum(axis=-1, keepdims=True)
        sums = [np.bincount(basin, row, count)[basin] for row in values.reshape(-1, self.size)]
        return np.reshape(sums, values.shape)


def remembered(function: Function) -> Function:
    """Keep the results of a function of a domain for as long as that domain lives."""

    @wraps(function)
    def recall(domain: Domain, *arguments: Hashable) -> Any:
        key = (function.__name__, arguments)
        if key not in domain.memory:
            domain.memory[key] = function(domain, *arguments)
        return domain.memory[key]

    return cast(Function, recall)
