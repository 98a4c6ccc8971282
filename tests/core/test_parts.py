"""The search, ragged arithmetic and geodesy."""

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xsmooth.core.numerics import geodesy, memory, ragged
from xsmooth.core.numerics.search import minimise


@pytest.mark.parametrize("start", [None, 0.0])
def test_search_finds_minima_and_bounds(start):
    centres = np.array([-20.0, -3.3, 0.1, 4.71, 20.0])
    found = minimise(
        lambda x, active: np.cosh((x - centres) / 2),
        np.full(5, -8.0),
        np.full(5, 8.0),
        step=2,
        tolerance=0.1,
        start=None if start is None else np.zeros(5),
    )
    assert_allclose(found.location, np.clip(centres, -8, 8), atol=0.005)
    assert found.at_bound.tolist() == [True, False, False, False, True]


def test_search_scans_past_a_local_minimum_and_nan():
    def score(x, active):
        return np.where(x > 9, np.nan, np.minimum((x - 7) ** 2, (x + 5) ** 2 - 3))

    assert_allclose(minimise(score, -10, 10, step=1, tolerance=0.1).location, -5, atol=1e-6)


@given(
    st.lists(st.lists(st.sampled_from([0.0, 1, 1, 2, 7, np.inf, np.nan]), max_size=30), min_size=1)
)
def test_quantiles_and_locate(series):
    values, offsets = np.concatenate(series), ragged.offsets_of([len(each) for each in series])
    known = [np.sort([value for value in each if not np.isnan(value)]) for each in series]
    expected = [each[int(0.4 * len(each))] if len(each) else np.nan for each in known]
    assert_array_equal(ragged.quantiles(values, offsets, 0.4), expected)

    starts = ragged.offsets_of([len(each) for each in known])
    places = [
        start - 1 + np.sum(edges <= point)
        for start, edges, points in zip(starts, known, series, strict=False)
        for point in points
    ]
    assert_array_equal(ragged.locate(np.concatenate(known), starts, values, offsets), places)


def test_geodesy_agrees_with_proj():
    lon, lat = np.array([0.0, -170, 33, 100]), np.array([0.0, 89.9, -45, -90])
    xyz = geodesy.geocentric(lon, lat)
    expected = pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform(lon, lat, 0 * lon)
    assert_allclose(xyz, np.transpose(expected), atol=1e-6)
    assert_allclose(geodesy.Surface(0.9 * xyz).degrees(), [lon, lat], atol=1e-9)


def test_recycled_memory_is_never_shared_with_a_living_view():
    view = memory.zeros(100, 300).T[5:]
    others = [memory.empty(30_000) for _ in range(10)]
    assert not any(np.shares_memory(view, other) for other in others)
    address = view.base.ctypes.data
    del view
    assert memory.empty(29_000).ctypes.data == address
