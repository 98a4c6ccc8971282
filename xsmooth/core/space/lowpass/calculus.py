"""Derivatives on a lattice's axes: plain ones in flat space, covariant ones on a sphere.

An *operator* maps ``(derivatives, p, q)`` to a coefficient. The term is the partial derivative of
those orders along each axis, times ``sec(latitude)**p * tan(latitude)**q``.
"""

import functools
import itertools
from collections import defaultdict

Operator = dict[tuple[tuple[int, ...], int, int], float]

EAST, NORTH = 0, 1


def roughness(order: int, dimensions: int, is_sphere: bool) -> list[tuple[int, ...]]:
    """The directions of the derivatives whose squares add up to the penalty.

    In flat space their symbol is that of eq. 22. The sphere has no axes to prefer, so it takes the
    whole tensor, which at order 2 is the same. Unlike the Laplacian itself, neither leaves all
    harmonic functions free at an edge.
    """
    if is_sphere or order == 1:
        return list(itertools.product(range(dimensions), repeat=order))
    return [pair * (order // 2) for pair in itertools.product(range(dimensions), repeat=2)]


@functools.cache
def along(directions: tuple[int, ...], dimensions: int, is_sphere: bool) -> Operator:
    """A component of the tensor of derivatives; on a unit sphere, towards east and north."""
    if not is_sphere or not directions:
        return {(tuple(directions.count(axis) for axis in range(dimensions)), 0, 0): 1.0}
    axis, rest = directions[0], directions[1:]
    result: Operator = defaultdict(float)
    for (orders, p, q), value in along(rest, dimensions, True).items():
        raised = tuple(order + (k == axis) for k, order in enumerate(orders))
        result[raised, p + (axis == EAST), q] += value
        if axis == NORTH:
            result[orders, p, q + 1] += p * value
            result[orders, p + 2, q - 1] += q * value
    for slot, direction in enumerate(rest):
        if axis == EAST and direction in (EAST, NORTH):  # The compass turns on the way east.
            turned = (*rest[:slot], EAST + NORTH - direction, *rest[slot + 1 :])
            for (orders, p, q), value in along(turned, dimensions, True).items():
                result[orders, p, q + 1] += value if direction == NORTH else -value
    return {term: value for term, value in result.items() if value}
