"""Dask: whole maps, and tiles."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsmooth as xs
from tests.grids.fields import ripples, sheet
from tests.helpers import assert_saves, computes, rms
from xsmooth.core.space.dct import survey, tiling
from xsmooth.core.status import SmoothWarning


@pytest.fixture
def small_tasks(monkeypatch):
    """Shrink every limit, so that a 240² grid is treated as one far larger than memory."""
    monkeypatch.setattr(tiling, "REGION", 220**2)
    monkeypatch.setattr(survey, "WHOLE", 200**2)
    monkeypatch.setattr(survey, "BACKGROUND", 60**2)


def apart(tiled, whole):
    """The largest difference, in standard deviations."""
    np.testing.assert_array_equal(tiled.isnull(), whole.isnull())
    return float(abs(tiled - whole).max() / whole.std())


@settings(max_examples=6)
@given(
    chunks=st.tuples(st.integers(1, 3), st.integers(2, 9), st.integers(3, 18)), shared=st.booleans()
)
def test_lazy_equals_eager_for_any_chunks(chunks, shared):
    maps = xs.synthetic.anomalies(3, step=20)
    options = {
        "noise": 0.3 + maps.lat.drop_attrs() ** 2 / 1e4,
        "mask": maps.lon != 10,
        "shared": shared,
    }
    with computes(0):
        chunked = maps.anomaly.chunk(dict(zip(maps.anomaly.dims, chunks, strict=True)))
        lazy = xs.dct(chunked, full=True, **options)
    computed = lazy.compute()
    xr.testing.assert_allclose(computed, xs.dct(maps.anomaly, full=True, **options), atol=1e-10)
    assert computed.dtypes == lazy.dtypes


def test_lazy_choices_can_be_given_again_and_stored(tmp_path):
    maps = xs.synthetic.anomalies(3, step=20, chunks=2).anomaly
    with computes(0):
        first = xs.dct(maps, full=True)
        again = xs.dct(maps, cutoff=first.anomaly_cutoff, tension=first.anomaly_tension)
    np.testing.assert_allclose(again, first.anomaly, atol=1e-9)
    assert_saves(xs.dct(maps, smoothing=1, upsample=2, full=True), tmp_path)


def test_synthetic_maps_do_not_depend_on_chunks():
    eager = xs.synthetic.anomalies(4, step=15, outliers=0.1, seed=3)
    with computes(0):
        lazy = xs.synthetic.anomalies(
            4, step=15, outliers=0.1, seed=3, chunks={"time": 3, "lon": 5}
        )
    xr.testing.assert_identical(lazy.compute(), eager)
    assert eager.anomaly.isnull().mean() == pytest.approx(0.4, abs=0.01)
    assert not eager.equals(xs.synthetic.anomalies(4, step=15, outliers=0.1, seed=4))


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": 20, "periodic": True},
        {"smoothing": 3, "robust": True, "order": 3},
        {"cutoff": 12, "tension": 0.2, "derivative": {"x": 1}, "upsample": 2, "fill": False},
        {"smoothing": 1, "mask": np.indices((100, 130))[1] != 62},
        {},
    ],
)
def test_tiles_equal_the_whole(options):
    values = ripples((100, 130), missing=0.3)
    values[45:55, 58:70] = np.nan
    values[49::20, 10::25] += 5
    with computes(0):
        tiled = xs.dct(sheet(values).chunk(13), tiles={"y": 50, "x": 65}, **options)
    assert tiled.data.npartitions == 4
    assert apart(tiled.compute(), xs.dct(sheet(values), **options)) < 1e-3


def test_tiles_on_the_sphere_share_one_choice_between_maps(tmp_path):
    maps = xs.synthetic.anomalies(2, step=6, missing=0.2).anomaly.astype("f4")
    options = {"shared": True, "full": True, "noise": 0.3 + maps.lat.drop_attrs() ** 2 / 1e4}
    tiled, whole = xs.dct(maps, tiles=20, **options), xs.dct(maps, **options)
    assert tiled.anomaly.chunks is None
    xr.testing.assert_allclose(tiled, whole, rtol=0.01, atol=1e-3)
    assert_saves(tiled, tmp_path)


def test_a_grid_too_large_for_a_task_is_tiled_from_a_survey(small_tasks, few_draws):
    values = sheet(ripples((240, 240), missing=0.2).astype("f4"))
    with computes(0):
        lazy = xs.dct(values.chunk(70), full=True)
    fit = lazy[["f", "f_smoothing", "f_tension", "f_noise", "f_status"]].compute()
    assert lazy.f.data.npartitions == 4
    assert (fit.f.dtype, fit.f_status) == ("f4", 0)
    assert fit.f_noise == pytest.approx(0.2, rel=0.05)
    assert apart(fit.f, xs.dct(values, smoothing=fit.f_smoothing, tension=fit.f_tension)) < 1e-3
    assert rms(fit.f - ripples((240, 240), noise=0)) < 0.05


@pytest.mark.parametrize("tension", [0, 0.2])
def test_gaps_wider_than_the_halo_leave_no_seam(small_tasks, tension):
    y, x = np.indices((240, 240))
    values = np.sin(x / 40) * np.cos(y / 50) + np.random.default_rng(0).normal(0, 0.05, x.shape)
    values[40:200, 50:210] = np.nan  # The middle tile is empty.
    options = {"smoothing": 2, "tension": tension}
    tiled = xs.dct(sheet(values).chunk(80), tiles=80, **options).compute()
    assert apart(tiled, xs.dct(sheet(values).chunk(80), tiles=120, **options).compute()) < 1e-3
    assert apart(tiled, xs.dct(sheet(values), **options)) < 0.15


def test_tiles_keep_basins_apart_and_empty_maps_empty(small_tasks):
    x = np.indices((240, 240))[1]
    values = np.select([x < 20, x > 220], [0.0, 10.0], np.nan)
    stack = sheet(np.array([values, values * np.nan])).chunk(100)
    found = xs.dct(stack, ["y", "x"], mask=x != 130, smoothing=1).values
    np.testing.assert_allclose(found[0], np.select([x < 130, x > 130], [0, 10], np.nan), atol=1e-6)
    assert np.isnan(found[1]).all()


def test_a_halo_that_cannot_fit_is_reported(small_tasks, few_draws):
    smoothing = xr.DataArray([1e6]).chunk()[0]
    fit = xs.dct(sheet(ripples((240, 240))).chunk(), smoothing=smoothing, full=True)
    with pytest.warns(SmoothWarning, match="NOT_CONVERGED"):
        assert fit.f_status.values == xs.Status.NOT_CONVERGED


def test_the_graph_of_a_huge_grid_reads_nothing_and_has_no_giant_chunk():
    def unreadable():
        raise AssertionError("a chunk was read")

    chunks = ((5000,) * 15, (5000,) * 9)
    data = dask.array.map_blocks(unreadable, chunks=chunks, meta=np.empty((0, 0), "f4"))
    with computes(0):
        result = xs.dct(xr.DataArray(data, dims=("y", "x")))
    assert result.shape == (75_000, 45_000)
    assert np.prod(result.data.chunksize) <= 1024**2


def test_a_chunk_is_read_once_to_plan_and_then_by_each_tile_around_it(small_tasks):
    reads = []

    def read(block_id=None):
        reads.append(block_id)
        return ripples((120, 120))

    data = dask.array.map_blocks(read, chunks=((120, 120),) * 2, meta=np.empty((0, 0)))
    xs.dct(xr.DataArray(data, dims=("y", "x")), smoothing=1).compute(scheduler="synchronous")
    assert sorted(reads) == sorted(5 * list(np.ndindex(2, 2)))


def test_a_source_at_the_end_of_a_long_chain_of_tasks(small_tasks):
    values = ripples((240, 240))
    data = dask.array.from_array(values, chunks=120)
    for _ in range(600):  # Each step needs two chunks of the last, so none can be fused.
        data = dask.array.maximum(data, data[::-1])
    result = xs.dct(sheet(data), smoothing=1).compute(scheduler="synchronous")
    assert apart(result, xs.dct(sheet(np.maximum(values, values[::-1])), smoothing=1)) < 1e-3
